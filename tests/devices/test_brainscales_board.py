"""The driver for the real BrainScaleS-2, on a stand-in for its API."""

import importlib
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import calib
from devices import Spikes, check_device, open_device

STAND_IN = Path(__file__).parent / "stand_in"
BOARD = "brainscales,target=board"
SILENCE = Spikes(np.zeros(0, int), np.zeros(0, int))


@pytest.fixture
def sim(monkeypatch):
    monkeypatch.syspath_prepend(STAND_IN)
    yield importlib.import_module("pynn_brainscales.brainscales2")
    for name in ("pynn_brainscales.brainscales2", "pynn_brainscales", "dlens_vx_v3"):
        del sys.modules[name]


def connections():
    return sys.modules["dlens_vx_v3"].connections


def test_without_the_vendors_library_it_names_via():
    with pytest.raises(calib.InputError, match="--via"):
        open_device(BOARD)


def test_it_says_that_it_is_untried_and_holds_one_connection_until_it_closes(sim):
    with pytest.warns(calib.CalibWarning, match="no board has run.*report"):
        chip = open_device(f"{BOARD},neurons=8")
    assert chip.info.board_id == "hxcube0fpga0chip0_1"
    for level in (5, 5, 9):
        chip.connect(level * np.eye(8, 40, 8, int) * [[[1]], [[0]]])
        chip.play(SILENCE, 100)
    assert sim.counts == {"setup": 2, "run": 3}
    assert [x.is_open for x in connections()] == [False, True]  # The first was the helper's.
    chip.close()
    assert sim.state is None and not connections()[-1].is_open


@pytest.mark.parametrize("biases", ["good", "stock"])
def test_it_fires_as_the_emulator_does_at_the_same_options(sim, biases):
    rng = np.random.default_rng(0)
    weights = rng.integers(64, size=(2, 32, 64)) * (rng.random((2, 32, 64)) < [[[0.6]], [[0.1]]])
    weights[:, :, :32] //= 8
    inputs = Spikes(np.arange(0, 20000, 2), np.arange(10000) % 32)
    counts = []
    for spec in (BOARD, "brainscales,noise_seed=1"):
        chip = open_device(f"{spec},neurons=32,biases={biases}")
        chip.connect(weights)
        counts.append(np.bincount(chip.play(inputs, 20000).neurons, minlength=32))
        if spec == BOARD:
            is_nightly = isinstance(sim.state.populations[0].celltype, sim.cells.HXNeuron)
            assert is_nightly == (biases == "stock")
        chip.close()
    assert counts[1].min() > 20 and counts[0] == pytest.approx(counts[1], rel=0.08)


def test_it_meets_the_contract(sim):
    assert [f for f in check_device(f"{BOARD},neurons=32") if not f.passed] == []


def test_options_of_the_emulator_are_refused(sim):
    with pytest.raises(calib.InputError, match="mismatch is an option of the emulator"):
        open_device(f"{BOARD},mismatch=0")


def test_it_opens_in_python_3_8(old_python):
    via = f"env PYTHONPATH={shlex.quote(str(STAND_IN))} {old_python}"
    with pytest.warns(calib.CalibWarning, match="no board has run"):
        chip = open_device(f"{BOARD},neurons=8", via=via)
    chip.set_knobs({"strength": np.array([30])})
    chip.connect(np.ones((2, 8, 40), int))
    assert chip.usage() == {"weight_unit": 1}
    chip.close()


@pytest.mark.slow
def test_a_whole_run_passes_in_another_python_and_its_export_loads(cli, sim):
    via = shlex.join(["env", f"PYTHONPATH={STAND_IN}", sys.executable])
    device = ("--device", f"{BOARD},neurons=40", "--via", via)
    reply = cli(
        "run", "oscillator,frequency=2,duration=1", *device, "--method", "refined", "--json"
    )
    assert reply["results"][0]["nrmse"] < 0.2 and reply["total_calls"] < 40
    assert reply["total_chip_time"] - reply["chip_time"] > 0.02  # It is nearly free.

    cli("export", "calib-out/weights.h5", "--out", "w.npz", "--pynn", "--full")
    exported = np.load("w.npz")
    sim.setup(initial_config=sim.helper.chip_from_nightly())
    neurons = sim.Population(40, sim.cells.HXNeuron())
    matrix = exported["pynn.inhibitory.neurons"]
    for weight in np.unique(matrix[matrix != 0]).tolist():
        connector, synapse = (
            sim.ArrayConnector(matrix == weight),
            sim.synapses.StaticSynapse(weight),
        )
        sim.Projection(neurons, neurons, connector, synapse, receptor_type="inhibitory")
    loaded = sum(projection.levels for projection in sim.state.projections)
    assert (exported["weights"][1, :, :40] == loaded.T).all()
