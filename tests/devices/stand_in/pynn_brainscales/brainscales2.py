"""A stand-in for pynn-brainscales. It refuses what that refuses, and plays on our emulator.

Like the driver, it needs only Python 3.8 and NumPy until a network is run.
The vendor's server and file system are the folder in ``STAND_IN_SITE``. With ``STAND_IN_ROWS``,
its router is stricter than the real one: no neuron may have more connections than that.
"""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from dlens_vx_v3 import hxcomm
from pygrenade_vx import ManagedJITGraphExecutor

_STEP_MS = 1e-4
_SETUP_KEYS = {"connection", "initial_config", "neuronPermutation", "calibration_cache"}
# The values at the ends of the emulator's knobs.
_KNOB_ENDS = {"tau": (0.3e-6, 30e-6), "threshold": (0.1, 1.5), "strength": (0.005, 2)}

state = None
counts = {"setup": 0, "run": 0, "refused": 0}
_chips = {}


def _get_unique_identifier():
    with hxcomm.ManagedConnection() as connection:
        return connection.get_unique_identifier()


def _nightly(place):
    site = Path(os.environ["STAND_IN_SITE"])
    return site / place / _get_unique_identifier()[0] / "stable/latest/spiking_cocolist.pbin"


helper = SimpleNamespace(
    get_unique_identifier=_get_unique_identifier,
    nightly_calib_path=lambda: _nightly("disk"),
    nightly_calib_url=lambda: _nightly("server").as_uri(),
    chip_from_portable_binary=json.loads,
)


def setup(timestep=3.4e-5, min_delay="auto", **extra):
    global state
    if set(extra) - _SETUP_KEYS:
        raise KeyError(f"unhandled arguments of setup: {sorted(set(extra) - _SETUP_KEYS)}")
    if not isinstance(extra.get("connection"), (ManagedJITGraphExecutor, type(None))):
        raise TypeError("a bare connection is deprecated")
    counts["setup"] += 1
    state = SimpleNamespace(populations=[], projections=[], has_run=False, trains=[], **extra)


def end():
    global state
    if state is None:
        raise AttributeError("there is no state to end")
    state = None


def reset():
    state.has_run = False


class _HXNeuron:
    """It is as the `initial_config` has it."""

    def __init__(self):
        if not getattr(state, "initial_config", None):
            raise RuntimeError("without a calibration, these neurons would not work")


class _SpikeSourceArray:
    def __init__(self, spike_times):
        self.spike_times = spike_times


class _StaticSynapse:
    def __init__(self, weight=0.0, delay=0):
        if delay != 0:
            raise ValueError("there are no delays")
        self.weight = weight


cells = SimpleNamespace(HXNeuron=_HXNeuron, SpikeSourceArray=_SpikeSourceArray)
synapses = SimpleNamespace(StaticSynapse=_StaticSynapse)


class _Train:
    def __init__(self, times, index):
        self.magnitude, self.annotations = times, {"source_index": index}

    def rescale(self, unit):
        assert unit == "ms"
        return self


class Population:
    def __init__(self, size, celltype):
        if size > 512 and not isinstance(celltype, _SpikeSourceArray):
            raise RuntimeError("the chip has 512 neurons")
        self.size, self.celltype, self.is_recorded = size, celltype, False
        state.populations.append(self)

    def record(self, variable):
        self.is_recorded = variable == "spikes"

    def set(self, spike_times):
        if self.size == 1:
            raise ValueError("the spike times of one source are taken for those of many")
        self.celltype.spike_times = spike_times

    def get_data(self, variable, clear=False):
        trains = state.trains if self.is_recorded else []
        return SimpleNamespace(segments=[SimpleNamespace(spiketrains=trains)])


class ArrayConnector:
    def __init__(self, array):
        self.mask = np.asarray(array, bool)


class AllToAllConnector:
    mask = np.True_


class Projection:
    def __init__(self, pre, post, connector, synapse_type, receptor_type="excitatory"):
        self.pre, self.receptor = pre, ("excitatory", "inhibitory").index(receptor_type)
        self.mask = np.broadcast_to(connector.mask, (pre.size, post.size))
        if not isinstance(synapse_type.weight, float) and not self.mask.all():
            raise IndexError("a sparse projection cannot have a weight for each connection")
        self.set(synapse_type.weight)
        state.projections.append(self)

    def set(self, weight):
        self.levels = np.round(weight * self.mask) * (1 - 2 * self.receptor)
        if (self.levels < 0).any():
            raise ConnectionError("excitatory weights are positive, and inhibitory ones negative")


def _emulator(n, n_lines):
    """Return the chip, under the configuration that `setup` was given."""
    from devices.brainscales.chip import BrainScaleSChip

    if not state.connection.is_open:
        raise RuntimeError("the connection is closed")
    if (n, n_lines) not in _chips:
        seed = int(os.environ.get("STAND_IN_SEED", 0))
        _chips[n, n_lines] = BrainScaleSChip(
            biases="stock", seed=seed, noise_seed=1, neurons=n, inputs=n_lines
        )
    registers = {name: np.array(value) for name, value in state.initial_config.items()}
    values = {
        "tau_excitatory": registers["tau_syn"][:n, 0],
        "tau_inhibitory": registers["tau_syn"][:n, 1],
        "threshold": (registers["threshold"][:n] - 80) / 45,
        "strength": np.array([registers["i_synin_gm"] / 500 * registers["synapse_dac_bias"] / 600]),
    }
    for name, value in values.items():
        low, high = _KNOB_ENDS[name.split("_")[0]]
        codes = 1023 * np.log(value.clip(low, high) / low) / np.log(high / low)
        _chips[n, n_lines].set_knobs({name: codes.round().astype(int)})
    return _chips[n, n_lines]


def run(runtime):
    from devices import InputError, Spikes

    if state.has_run:
        raise RuntimeError("call reset before running again")
    state.has_run = True
    counts["run"] += 1
    neurons, lines = state.populations
    n, steps = neurons.size, round(runtime / _STEP_MS)
    chip = _emulator(n, lines.size)
    weights = np.zeros((2, n, n + lines.size), int)
    for projection in state.projections:
        first = n * (projection.pre is lines)
        # A weight of zero takes up a synapse too. One level is worth about nothing.
        levels = np.maximum(projection.levels, projection.mask).T.astype(int)
        weights[projection.receptor, :, first : first + projection.pre.size] += levels
    try:
        if np.count_nonzero(weights, (0, 2)).max() > int(os.environ.get("STAND_IN_ROWS", 256)):
            raise InputError("too many rows")
        chip.connect(weights)
    except InputError as error:
        counts["refused"] += 1
        raise RuntimeError("No router of portfolio was successful.") from error
    trains = [np.asarray(times) // _STEP_MS for times in lines.celltype.spike_times]
    sent = np.concatenate(trains).astype(int)
    owners = np.repeat(np.arange(lines.size), [len(train) for train in trains])
    spikes = chip.play(Spikes(sent[sent < steps], owners[sent < steps]), steps)
    # Silent neurons have no train.
    state.trains = [
        _Train(_STEP_MS * (spikes.steps[spikes.neurons == index] + 0.5), index)
        for index in np.unique(spikes.neurons)[::-1]
    ]
