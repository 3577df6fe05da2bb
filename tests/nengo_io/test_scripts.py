"""Scripts, the host, and what a weights file keeps of them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import calib
from calib.refine.playback import decode
from calib.theory.filters import lowpass
from devices import Weights, open_device
from tests.support import SMALL

HEAD = "import nengo\nimport numpy as np\n"
POOL = (
    "    pool = nengo.Ensemble(80, 1)\n    nengo.Connection(nengo.Node(0.5, label='drive'), pool)\n"
)
WITH_CODE = """
class Doubler:
    def __init__(self):
        self.calls = 0
    def step(self, t, x):
        self.calls += 1
        return 2 * x * (self.calls < 600)
with nengo.Network() as model:
    first, second = nengo.Ensemble(100, 1), nengo.Ensemble(100, 1)
    before = nengo.Node(lambda t, x: x / 2, size_in=1, label="halve")
    between = nengo.Node(Doubler().step, size_in=1, label="double")
    exact, after = nengo.Ensemble(1, 1, neuron_type=nengo.Direct()), nengo.Node(size_in=1)
    for pre, post in [(nengo.Node(0.6), before), (before, first), (first, between), (between,
        second)]: nengo.Connection(pre, post)
    nengo.Connection(second, exact, synapse=0.02)
    nengo.Connection(exact, after, function=lambda x: 10 * x**2)
    nengo.Probe(after, synapse=0.01)
"""


def script(text):
    Path("m.py").write_text(HEAD + text)
    return "m.py,duration=0.5"


@pytest.mark.parametrize(
    "text",
    [
        f"def main():\n  global net\n  with nengo.Network() as net:\n{POOL}if "
        "__name__ == '__main__':\n  main()",
        f"with nengo.Network() as net:\n{POOL}    inner = nengo.Network()\nalias = net",
        f"with nengo.Network() as model:\n{POOL}import "
        "no_such_back_end\nno_such_back_end.Simulator(model)",
        f"with nengo.Network() as model:\n{POOL}    nengo.Connection(pool, nengo.Node(lambda t, "
        "x: None, size_in=1))",
    ],
    ids=["main guard", "only network", "missing back end", "display node"],
)
def test_the_model_is_found(cli, text):
    assert calib.load_system(script(text)).reference(1e-3, 0)[1][-1] == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"with nengo.Network() as model:\n{POOL}    1 / 0\nnengo.Simulator(model)",
            "line 6: ZeroDivision",
        ),
        (
            f"with nengo.Network() as model:\n{POOL}oops\nwith model:\n    nengo.Probe(pool)",
            "line 6: NameError",
        ),
        ("a, b = nengo.Network(), nengo.Network()", "networks a, b .* m.py:a"),
        ("with nengo.Network() as model:\n    nengo.Ensemble(", "SyntaxError"),
        (
            f"with nengo.Network() as model:\n{POOL}    nengo.Connection(pool, pool, "
            "learning_rule_type=nengo.PES())",
            r"\(line 6 of m.py\) cannot be mapped: it has a learning rule",
        ),
    ],
)
def test_an_unfinished_or_unmappable_model_is_refused_with_its_line(cli, text, cause):
    with pytest.raises(calib.InputError, match=cause):
        calib.load_system(script(text))


def test_a_script_that_draws_random_numbers_gives_the_same_model_each_time(cli):
    spec = script(f"with nengo.Network() as model:\n{POOL.replace('0.5', 'np.random.rand()')}")
    assert len({calib.load_system(spec).task_inputs(1e-3)[0, 0] for _ in range(2)}) == 1


def test_code_before_between_and_after_ensembles_runs_on_the_host(cli, board):
    spec = script(WITH_CODE)
    reply = cli("solve", spec, "--board", board, "--out", "w.h5", "--json")
    assert reply["neurons_used"] == 200
    assert [port["label"] for port in reply["inputs"]][1:] == ["halve", "double"]
    deploy = ("deploy", "w.h5", "--device", SMALL, "--output", "y.csv", "--json")
    for more, expected in ((("--system", spec), 3.6), ((), 0.6)):
        warned = " ".join(cli(*deploy, *more)["warnings"])
        outputs = np.loadtxt("y.csv", delimiter=",", skiprows=1)
        assert outputs[-1000:, -1].mean() == pytest.approx(expected, rel=0.08)
        assert ("holds no code" in warned) == (not more)


def test_weights_play_their_task_name_their_ports_and_export_their_filters(cli, board):
    text = (
        f"with nengo.Network() as model:\n{POOL}    nengo.Probe(pool, synapse=0.02, label='held')"
    )
    weights = calib.solve_weights(script(text), board, "w.h5")
    Path("m.py").unlink()
    shown = cli("show", "w.h5")
    assert "Inputs: 1: drive" in shown and "Outputs: 1: held" in shown
    output = calib.deploy("w.h5", SMALL)
    assert output == pytest.approx(calib.deploy(weights, SMALL), abs=0.05) and len(output) == 5000

    cli("export", "w.h5", "--out", "w.csv")
    calib.export("w.h5", "w.npz")
    arrays = np.load("w.npz")
    noise = np.random.default_rng(0).standard_normal((500, 1))
    filters = weights.system.host_filters
    for name, bank in (("input_filter", filters.on_inputs), ("output_filter", filters.on_outputs)):
        terms = zip(
            *(arrays[f"{name}_{part}"] for part in ("matrices", "numerators", "denominators"))
        )
        assert sum(lfilter(b, a, noise @ m.T, axis=0) for m, b, a in terms) == pytest.approx(
            bank(noise, 1e-4)
        )
    assert bank(noise, 1e-4)[1:] == pytest.approx(lowpass(noise, 0.02, 1e-4)[:-1])


def test_an_export_keeps_the_initial_state(tmp_path, calibration):
    weights = calib.solve_weights(
        calib.LinearSystem([[-2.0]], initial=[0.7]), calibration, tmp_path / "w.h5"
    )
    calib.export(tmp_path / "w.h5", tmp_path / "w.npz")
    arrays = np.load(tmp_path / "w.npz")
    term, channels = np.eye(2000, 1) / 1e-4, 0
    for column in arrays["initial_impulse"]:
        channels, term = channels + term * column, np.diff(term, axis=0, prepend=0) / 1e-4
    chip = open_device(SMALL)
    chip.deploy(Weights(arrays["decoders"], arrays["mixing"]))
    output = decode(chip.run(channels), arrays["output_decoders"], 2000, 1e-4)
    assert output[900:1100].mean() == pytest.approx(0.7 * np.exp(-0.2), abs=0.05)
    assert arrays["initial_state"] == weights.system.initial
