"""The PyNN driver on NEST, and exports that a plain PyNN script can run."""

import os
import shlex
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import calib
from calib.theory.filters import lowpass
from devices import Spikes, check_device, open_device
from devices.pynn import PyNNChip
from tests.support import LOWPASS

needs_nest = pytest.mark.skipif(find_spec("nest") is None, reason='needs the "pynn" extra')
pytestmark = pytest.mark.filterwarnings("ignore")
DT = 5e-4


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyNN", None)
    with pytest.raises(calib.InputError, match=r"nef-calib\[pynn\]"):
        open_device("pynn")


def plain_script(chip, folder, inputs):
    """Run the exported files in PyNN, with the neurons of `chip` but not its driver's wiring."""
    import pyNN.nest as sim

    host = np.load(folder / "w.npz")
    sim.setup(timestep=1e3 * DT, min_delay=1e3 * DT, spike_precision="on_grid", verbosity="error")
    neurons = sim.Population(len(host["ids"]), chip.cell_type())
    neurons.record("spikes")
    opening = np.zeros((round(host["settling_time"] / DT), len(host["pulse"])))
    shape = np.sin(np.linspace(0, np.pi, round(host["pulse_length"] / DT))) ** 2
    opening[-len(shape) :] = np.outer(shape / shape.sum() / DT, host["pulse"])
    channels = np.vstack([opening, inputs @ host["input_matrices"][0].T])
    rates = host["line_rates"] * (1 + host["line_signs"] * channels[:, host["line_channels"]])
    counts = np.floor(np.cumsum(rates.clip(0) * DT, 0) + 0.5)
    trains = [sim.Sequence(1e3 * DT * (np.flatnonzero(np.diff(x)) + 2)) for x in counts.T]
    lines = sim.Population(len(trains), sim.SpikeSourceArray(spike_times=trains))
    for receptor in ("excitatory", "inhibitory"):
        for name, sources in (("neurons", neurons), ("inputs", lines)):
            connector = sim.FromFileConnector(str(folder / f"w.{receptor}.{name}.conn"))
            synapse = sim.StaticSynapse(delay=1e3 * DT)
            sim.Projection(sources, neurons, connector, synapse, receptor_type=receptor)
    sim.run(1e3 * DT * len(channels))
    edges = 1e3 * DT * (np.arange(len(opening), len(channels) + 1) + 0.5)
    spikes = [
        np.histogram(x.magnitude, edges)[0] for x in neurons.get_data().segments[0].spiketrains
    ]
    sim.end()
    return (host["output_decoders"] @ spikes).T / DT


@needs_nest
@pytest.mark.slow
def test_nest_is_calibrated_and_its_export_runs_in_a_plain_script(tmp_path):
    chip = open_device(f"pynn,backend=nest,neurons=32,inputs=12,dt={DT}")
    board = calib.calibrate(chip, effort=0.4)
    errors = board.synapses.time_constants[:, 0] / chip.taus.ravel() - 1
    # At this coarse step, the neurons' lead gives all time constants an offset of a few percent.
    assert board.usable.all() and abs(np.median(errors)) < 0.06
    assert np.median(np.abs(errors - np.median(errors))) < 0.03
    weights = calib.solve_weights(
        LOWPASS, board, tmp_path / "w.h5", method="identified", device=chip
    )
    (result,) = calib.validate_system(weights, chip)
    assert result.nrmse < 0.2
    assert len(calib.export(tmp_path / "w.h5", tmp_path / "w.npz", pynn=True)) == 5
    output = lowpass(plain_script(chip, tmp_path, LOWPASS.task.sample(DT)), 0.03, DT)
    assert np.linalg.norm(output - result.output) < 0.15 * np.linalg.norm(result.ideal)


@needs_nest
@pytest.mark.slow
@pytest.mark.parametrize("name", ["pynn", "examples/pynn_driver.py:Chip"])
def test_the_driver_and_its_adapted_example_meet_the_contract(name, request):
    spec = name if name == "pynn" else request.config.rootpath / name
    assert [f for f in check_device(f"{spec},neurons=24") if not f.passed] == []


class AdaptiveCells(PyNNChip):
    """Conductance synapses and adaptation, with the parameters of the driver's own cells."""

    def cell_type(self):
        shared = dict(super().cell_type().parameter_space.items())
        return self.sim.EIF_cond_exp_isfa_ista(**shared, e_rev_E=0.0, e_rev_I=-80.0, v_spike=-40.0)


@needs_nest
def test_adaptive_cells_have_adapted_when_a_run_begins():
    chip = AdaptiveCells(seed=0, neurons=64, dt=DT)
    chip.connect(np.zeros((2, 64, 96), int))
    spikes = chip.play(Spikes(np.zeros(0, int), np.zeros(0, int)), round(1 / DT))
    early, late = np.histogram(spikes.steps * DT, [0, 0.2, 1], density=True)[0]
    assert early / late == pytest.approx(1, abs=0.25)


def test_brainscales_is_sent_to_its_own_driver():
    with pytest.raises(calib.InputError, match="target=board"):
        open_device("pynn,backend=pynn_brainscales.brainscales2")


SPY = """
from devices.pynn import PyNNChip

class Spy(PyNNChip):
    def _build(self, weights, inputs):
        from spynnaker.pyNN.data import SpynnakerDataView
        population = super()._build(weights, inputs)
        self.projections = len(list(SpynnakerDataView.iterate_projections()))
        self.cores, run = 0, self.sim.run

        def run_and_count(time):
            self.sim.run = run
            run(time)
            self.cores = len(population._vertex.machine_vertices)

        self.sim.run = run_and_count
        return population

    def usage(self):
        taus = sorted(set(self.taus.ravel()))
        return {"taus": taus, "projections": self.projections, "cores": self.cores}
"""


@pytest.mark.slow
@pytest.mark.skipif(find_spec("spynnaker") is None, reason="needs sPyNNaker")
def test_spinnaker_maps_the_network_on_its_virtual_board_with_no_made_up_mismatch(
    tmp_path, monkeypatch
):
    # With no machine's name and no server in a scratch home, sPyNNaker contacts nothing.
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".spynnaker.cfg").write_text(
        "[Machine]\nvirtual_board = True\nmachine_name = None\nspalloc_server = None\nversion = 5\n"
    )
    (tmp_path / "spy.py").write_text(SPY)
    via = shlex.join(["env", f"HOME={tmp_path}", sys.executable])
    chip = open_device("spy.py:Spy,backend=spiNNaker,neurons=24,inputs=4,dt=0.001", via=via)
    rng = np.random.default_rng(0)
    chip.connect(rng.integers(64, size=(2, 24, 28)) * (rng.random((2, 24, 28)) < 0.3))
    silence, some = Spikes(*np.zeros((2, 0), int)), Spikes(np.array([1, 5, 9]), np.array([0, 0, 2]))
    for inputs in (silence, some):
        assert not len(chip.play(inputs, 50).steps)  # A virtual board returns none.
    assert chip.usage() == {"taus": [0.05], "projections": 4, "cores": 1}
    chip.close()

    # 200 neurons at 280 Hz, through 400 connections each, bring a neuron 112 events in a step.
    chip = open_device("spy.py:Spy,backend=spiNNaker,inputs=4,dt=0.001", via=via)
    chip.connect(np.ones((2, 200, 204), int))
    chip.play(some, 50)
    assert 200 * 112 / chip.usage()["cores"] < 2500
    chip.close()


@pytest.mark.slow
@pytest.mark.skipif("BRIAN2_PYTHON" not in os.environ, reason="needs a Python with Brian2 and PyNN")
def test_brian2_meets_the_contract():
    spec = f"pynn,backend=brian2,neurons=16,inputs=4,dt={DT}"
    assert [f for f in check_device(spec, via=os.environ["BRIAN2_PYTHON"]) if not f.passed] == []
