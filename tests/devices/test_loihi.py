import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.probe.driver import open_loop
from devices import DeviceError, InputError, Weights, open_device
from devices.loihi import cores, upstream, wiring

SPEC = "loihi,mismatch=0.35"


@pytest.fixture(scope="module")
def loihi_board():
    return calib.calibrate(SPEC)


def random_weights(n, m=3):
    rng = np.random.default_rng(0)
    return Weights(rng.standard_normal((m, n)) / n / 100, rng.uniform(-1, 1, (n, m)))


def assert_a_real_board_would_take(chip):
    """Repeat the assertions that nengo-loihi makes only while it programs Intel's SDK."""
    from nengo_loihi.builder.discretize import bias_to_manexp
    from nengo_loihi.hardware import nxsdk_objects as limits

    placed = [core for board in chip.board.chips for core in board.cores]
    assert len(placed) == chip.usage()["cores"]
    assert sum(s.bits() for b in chip.built.blocks for s in b.synapses) == chip.wiring.bits
    for core in placed:
        assert len(core.compartment_cfgs) < limits.MAX_COMPARTMENT_CFGS
        assert len(core.vth_cfgs) < limits.MAX_VTH_CFGS
        assert len(core.synapse_cfgs) <= limits.MAX_SYNAPSE_CFGS
        (block,) = core.blocks
        mantissa, exponent = bias_to_manexp(block.compartment.bias)
        assert np.array_equal(mantissa << exponent, block.compartment.bias)
        assert not (block.compartment.vth % 64).any()
        for synapse in block.synapses:
            stored = np.concatenate(synapse.weights, None) / synapse.synapse_cfg.scale
            assert np.abs(stored).max() <= 254 and not (stored % 2).any()


def test_our_limits_are_upstreams():
    from nengo_loihi import block

    theirs = (block.MAX_COMPARTMENTS, block.MAX_IN_AXONS, block.MAX_SYNAPSE_BITS)
    assert theirs == (
        cores.MAX_COMPARTMENTS,
        cores.MAX_AXONS,
        cores.MAX_SYNAPSE_BITS,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "n", "m"),
    [
        ("full", 200, 3),
        ("full", 1000, 6),
        ("factorized", 200, 3),
        ("factorized", 1000, 6),
        ("auto", 3900, 18),
    ],
)
def test_each_layout_passes_the_allocator_and_a_real_cores_limits(form, n, m):
    chip = open_device(f"{SPEC},neurons={n},weights={form}")
    assert len(np.unique(chip.truth.decay_u)) > 25
    for weights in (open_loop(np.ones(n)), random_weights(n, m)):
        chip.deploy(weights)
        assert_a_real_board_would_take(chip)
    assert chip.usage()["weights"] == form.replace("auto", "factorized")


def test_the_current_follows_the_chips_integer_rule_exactly():
    chip = open_device(f"{SPEC},neurons=5")
    pulses = np.random.default_rng(0).integers(-1, 2, 300)
    chip.deploy(open_loop(np.full(5, 100 * chip.info.drive_step)))
    current, rows = np.zeros(5), []
    for pulse in [0, *pulses[:-1]]:
        current = np.trunc(current * (4095 - chip.truth.decay_u) / 4096) + 6400 * pulse
        rows.append(current)
    assert chip.trace(pulses[:, None], "current", [4, 0]) * 280_000 == pytest.approx(
        np.array(rows)[:, [4, 0]]
    )


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=30), st.floats(0.5, 2))
def test_input_spikes_keep_the_area(values, unit):
    lines, _ = wiring.input_spikes(np.pad(values, (0, 80))[:, None], np.array([unit]))
    sent = sum(np.where(own < wiring.LINES, 1, -1).sum() for own in lines)
    assert abs(sent * unit - sum(values)) <= unit / 2 + 1e-9


@pytest.mark.slow
def test_the_pole_gain_and_hidden_delay_are_recovered(loihi_board):
    truth, found = open_device(SPEC).truth, loihi_board.synapses
    assert found.ok.all() and (found.order == 1).all()
    assert found.time_constants[:, 0] == pytest.approx(truth.tau, rel=0.002)
    assert found.gain == pytest.approx(truth.gain, rel=0.002)
    assert found.delay == pytest.approx(1e-3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["voltage", "spikes"])
def test_the_other_readouts_work_too(readout):
    chip = open_device(f"{SPEC},neurons=24,tau=0.05")
    found = calib.calibrate(chip, readout=readout).synapses
    assert found.ok.mean() > 0.9
    # Spikes cannot tell the neurons' lead from the synapse, so all lags share an offset.
    misses = (found.lag - chip.truth.tau - 1e-3)[found.ok]
    assert abs(np.median(misses)) < 0.08 * np.median(chip.truth.tau)
    # With 24 neurons at a step of 1 ms, this reached 6% from spikes on one chip of seven.
    most = 0.04 if readout == "voltage" else 0.09
    assert np.median(np.abs(misses - np.median(misses)) / chip.truth.tau[found.ok]) < most


@pytest.mark.slow
def test_full_and_factorized_weights_behave_alike(loihi_board):
    weights = calib.solve_weights("oscillator,frequency=3,duration=1", loihi_board)
    outputs, bits = [], []
    for form in ("full", "factorized"):
        chip = open_device(f"{SPEC},weights={form}")
        outputs.append(calib.validate_system(weights, chip)[0].output)
        bits.append(chip.usage()["synapse_memory_bits"])
        assert_a_real_board_would_take(chip)
    assert np.std(outputs[0] - outputs[1]) < 0.12 * np.std(outputs[0])
    assert bits[1] < bits[0] / 3


@pytest.mark.slow
def test_a_thousand_neurons_run_across_cores(cli):
    reply = cli(
        "run", "--device", f"{SPEC},neurons=1000,tau=0.05", "--method", "identified", "--json"
    )
    assert reply["results"][0]["nrmse"] < 0.06 and reply["usage"]["cores"] > 2
    assert not reply["warnings"]


def test_a_model_that_cannot_fit_names_the_limit():
    with pytest.raises(InputError, match=r"full weights need .* input axons .* limit is 4,096"):
        open_device("loihi,neurons=5000").deploy(random_weights(5000))


def test_overflow_is_an_error_and_late_input_a_warning():
    chip = open_device("loihi,neurons=4")
    chip.deploy(open_loop(np.full(4, 127 * chip.info.drive_step)))
    with pytest.raises(DeviceError, match="overflowed"):
        chip.run(np.full((500, 1), 20.0))
    with pytest.warns(calib.CalibWarning, match="steps behind"):
        chip.run(np.eye(40, 1) * 400)


def test_the_hardware_target_never_falls_back(cli):
    assert "NxSDK" in cli("run", "--device", "loihi,target=loihi", code=3)


def test_the_hardware_target_plays_the_same_model_through_the_same_calls(monkeypatch):
    import inspect

    real, opened = upstream.HardwareInterface, []

    class StandIn(upstream.EmulatorInterface):
        def __init__(self, *arguments, **options):
            opened.append(inspect.signature(real).bind(*arguments, **options).arguments)
            with np.errstate(invalid="ignore"):
                super().__init__(arguments[0], seed=0)

    for call in ("host2chip", "run_steps", "collect_probe_output", "__enter__", "__exit__"):
        ours, theirs = (
            list(inspect.signature(getattr(c, call)).parameters) for c in (StandIn, real)
        )
        assert theirs[: len(ours)] == ours
    monkeypatch.setattr(upstream, "HardwareInterface", StandIn)
    monkeypatch.setattr(upstream.nxsdk_shim, "HAS_NXSDK", True)
    spikes = []
    for target in ("sim", "loihi"):
        chip = open_device(f"loihi,neurons=20,target={target}")
        chip.deploy(random_weights(20))
        spikes.append(chip.run(np.ones((100, 3))).steps)
    assert np.array_equal(*spikes) and len(spikes[0])
    assert opened[0]["model"] is chip.built.model and not opened[0]["use_snips"]


def test_upstreams_harmless_warnings_do_not_reach_the_user():
    code = (
        "import devices, numpy as n; c = devices.open_device('loihi,neurons=3');"
        "c.deploy(devices.Weights(n.ones((1, 3)) / 1e3, n.ones((3, 1)))); c.run(n.ones((9, 1)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_limit_on_probes_changes_no_spike():
    def spikes(spec):
        chip = open_device(f"loihi,neurons=12{spec}")
        chip.deploy(random_weights(12))
        found = chip.run(np.full((100, 3), 0.3))
        return found.steps.tolist(), found.neurons.tolist()

    assert spikes(",max_probes=5") == spikes("") != ([], [])
    assert open_device("loihi,max_probes=5").info.max_traces == 5
