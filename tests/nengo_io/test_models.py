import runpy
from pathlib import Path

import control
import nengo
import numpy as np
import pytest
from scipy import signal

import calib
from benchmarks import cognitive_models, tutorials
from calib.systems.scores import nrmse
from tests.support import SMALL

EXAMPLES = Path(__file__).parents[2] / "examples"


def mixed_synapses():
    source, target = nengo.Ensemble(60, 2), nengo.Ensemble(60, 1, radius=2)
    with nengo.Network():
        relay = nengo.Node(size_in=2)
    wave = nengo.Node(lambda t: [np.sin(9 * t), 0.4])
    nengo.Connection(wave, source, transform=0.7, synapse=nengo.Alpha(0.01))
    nengo.Connection(source, relay, synapse=0.02)
    nengo.Connection(relay[::-1], target, transform=[[0.5, 1]], synapse=0.04)
    nengo.Connection(target, target, transform=0.3, synapse=0.1)
    nengo.Connection(wave[0], target, transform=0.1, synapse=None)
    nengo.Connection(wave[0], target, function=np.abs, transform=0.3, synapse=0.1)
    nengo.Probe(target, synapse=0.02)
    nengo.Probe(relay[1], synapse=nengo.Alpha(0.01))
    nengo.Probe(wave[0])


@pytest.mark.slow
def test_differing_synapses_are_realised_on_the_chip(calibration):
    weights = calib.solve_weights(tutorials.build(mixed_synapses), calibration)
    notes = " ".join(weights.notes)
    assert "200 more neurons" in notes and "more populations" in notes
    assert calib.validate_system(weights, SMALL)[0].nrmse < 0.15


def test_ensembles_get_their_neurons_and_nothing_is_dropped_silently(calibration):
    with nengo.Network() as model:
        first = nengo.Ensemble(50, 1, label="first", max_rates=nengo.dists.Uniform(10, 20))
        second = nengo.Ensemble(70, 2)
        nengo.Connection(nengo.Node(0.5), first)
        nengo.Connection(first, second[0], synapse=None)
        nengo.Probe(second)
    weights = calib.solve_weights(model, calibration)
    assert list(np.bincount(weights.layout.population + 1)[1:]) == [50, 70]
    assert '"first" sets max_rates' in weights.notes[0] and "5 ms was added" in weights.notes[1]


@pytest.mark.slow
def test_the_example_runs_and_its_weights_stand_alone(cli):
    model, chip = f"{EXAMPLES / 'model.py'},duration=1", "analog,neurons=450,noise_seed=0"
    assert (
        cli("run", model, "--device", chip, "--method", "refined", "--json")["results"][0]["nrmse"]
        < 0.04
    )
    Path("u.csv").write_text("t,u\n0,0.7\n0.3,0.7\n")
    cli("deploy", "calib-out/weights.h5", "--device", chip, "--input", "u.csv", "--output", "y.csv")
    assert np.loadtxt("y.csv", delimiter=",", skiprows=1)[-500:, 1] == pytest.approx(0.49, abs=0.05)
    refresh = (
        "refresh",
        "calib-out/weights.h5",
        "--board",
        "calib-out/board.h5",
        "--out",
        "n.h5",
        "--device",
    )
    assert cli(*refresh, f"{chip},tau=0.034,nominal_tau=0.031", "--json")["decoders_kept"]
    assert "needs that script" in cli(*refresh, f"{chip},temperature=45", code=2)
    assert not cli(*refresh, f"{chip},temperature=45", "--system", model, "--json")["decoders_kept"]


def loop_through_code(ensemble):
    node = nengo.Node(lambda t, x: x, size_in=1, label="bad")
    nengo.Connection(ensemble, node)
    nengo.Connection(node, ensemble)


@pytest.mark.slow
def test_a_gated_memory_holds_on_the_chip():
    chip = "analog,neurons=700,dt=0.0005,noise_seed=0"
    model = tutorials.build(cognitive_models.gated_memory)
    for result in calib.validate_system(model, chip, methods=["identified", "refined"]):
        assert nrmse(result.output[1::2], tutorials.stock_output(model)) < 0.15


def test_inputs_and_probes_keep_the_order_of_their_creation(tmp_path):
    (tmp_path / "m.py").write_text(
        "import nengo\n"
        "with nengo.Network() as model:\n"
        "    state = nengo.Ensemble(50, 2)\n"
        "    with nengo.Network():\n"
        "        nengo.Connection(nengo.Node(0.1), state[0])\n"
        "        nengo.Probe(state[0])\n"
        "    nengo.Connection(nengo.Node(0.2), state[1])\n"
        "    nengo.Probe(state[1])\n"
    )
    inputs, outputs = calib.load_system(tmp_path / "m.py").reference(1e-3, 0)
    assert [*inputs[-1], *outputs[-1]] == pytest.approx([0.1, 0.2, 0.1, 0.2])


@pytest.mark.parametrize(
    ("add", "reason"),
    [
        (
            lambda a: nengo.Connection(a, a, learning_rule_type=nengo.PES(), label="bad"),
            "learning rule",
        ),
        (
            lambda a: nengo.Connection(a, a.neurons, transform=np.ones((20, 1)), label="bad"),
            "to neurons",
        ),
        (loop_through_code, "computes in the loop"),
        (
            lambda a: nengo.Connection(a.neurons, a, transform=np.ones((1, 20)), label="bad"),
            "from neurons",
        ),
        (
            lambda a: nengo.Connection(a, a, synapse=nengo.synapses.Triangle(0.1), label="bad"),
            "synapse",
        ),
        (
            lambda a: nengo.Connection(a, a, transform=nengo.dists.Gaussian(0, 1), label="bad"),
            "transform",
        ),
    ],
)
def test_what_cannot_be_mapped_is_refused_by_its_label(add, reason):
    with nengo.Network() as model:
        ensemble = nengo.Ensemble(20, 1)
        nengo.Probe(ensemble)
        add(ensemble)
    with pytest.raises(calib.InputError, match=f'"bad" cannot be mapped: .*{reason}'):
        calib.load_system(model)


@pytest.mark.parametrize(
    "foreign",
    [
        nengo.LinearFilter([2, 1], [1, 3, 50]),
        signal.lti([2, 1], [1, 3, 50]),
        signal.lti([2, 1], [1, 3, 50]).to_zpk(),
        signal.lti([2, 1], [1, 3, 50]).to_ss(),
        control.tf([2, 1], [1, 3, 50]),
        control.ss(control.tf([2, 1], [1, 3, 50])),
        control.tf([[[2, 1], [3]]], [[[1, 3, 50], [1]]]),
    ],
    ids=lambda system: type(system).__name__,
)
@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_other_libraries_linear_systems_are_accepted(foreign):
    assert calib.load_system(foreign).response(4j)[0, 0] == pytest.approx((8j + 1) / (34 + 12j))
    assert calib.map_system(foreign, [1, 0.1]).stable


def test_a_discrete_foreign_system_is_refused():
    with pytest.raises(calib.InputError, match="discrete time"):
        calib.load_system(signal.dlti([1], [1, -0.5], dt=0.1))


@pytest.mark.slow
def test_the_twin_example_runs():
    assert runpy.run_path(str(EXAMPLES / "twin.py"))["reached"] == pytest.approx(0.58, abs=0.05)
