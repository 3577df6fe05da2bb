"""A stand-in for pynn-brainscales. It refuses what that refuses, and plays on our emulator.

Like the driver, it needs only Python 3.8 and NumPy until a network is run.
"""

import os
from types import SimpleNamespace

import numpy as np
from dlens_vx_v3 import hxcomm

_STEP_MS = 1e-4
_SETUP_KEYS = {"connection", "initial_config", "neuronPermutation", "calibration_cache"}
# Each of calix's targets: its default, least and most.
_TARGETS = {
    "v_thresh": (125, 50, 220),
    "tau_syn_E": (10, 0.3, 30),
    "tau_syn_I": (10, 0.3, 30),
    "i_synin_gm_E": (500, 30, 800),
    "i_synin_gm_I": (500, 30, 800),
    "synapse_dac_bias": (600, 30, 1022),
}
_CHIP_WIDE = ("i_synin_gm_E", "i_synin_gm_I", "synapse_dac_bias")
# The values at the ends of the emulator's knobs.
_KNOB_ENDS = {"tau": (0.3, 30), "threshold": (0.1, 1.5), "strength": (0.005, 2)}

state = None
counts = {"setup": 0, "run": 0}


def _chip_from_nightly():
    with hxcomm.ManagedConnection():
        return "calibration"


def _chip_from_file(path):
    with open(path, "rb"):
        return "calibration"


helper = SimpleNamespace(chip_from_nightly=_chip_from_nightly, chip_from_file=_chip_from_file)


def setup(timestep=3.4e-5, min_delay="auto", **extra):
    global state
    if set(extra) - _SETUP_KEYS:
        raise KeyError(f"unhandled arguments of setup: {sorted(set(extra) - _SETUP_KEYS)}")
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
        self.targets = {name: default for name, (default, _, _) in _TARGETS.items()}


class _CalibHXNeuronCuba:
    def __init__(self, **targets):
        self.targets = {name: default for name, (default, _, _) in _TARGETS.items()}
        for name, values in targets.items():
            _, low, high = _TARGETS[name]
            if np.min(values) < low or np.max(values) > high:
                raise ValueError(f"{name} is out of range")
            if name in _CHIP_WIDE and np.ptp(values):
                raise ValueError(f"{name} must be the same for all neurons")
            self.targets[name] = values


class _SpikeSourceArray:
    def __init__(self, spike_times):
        self.spike_times = spike_times


class _StaticSynapse:
    def __init__(self, weight=0.0, delay=0):
        if delay != 0:
            raise ValueError("there are no delays")
        self.weight = weight


cells = SimpleNamespace(
    HXNeuron=_HXNeuron, CalibHXNeuronCuba=_CalibHXNeuronCuba, SpikeSourceArray=_SpikeSourceArray
)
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
        self.levels = np.round(synapse_type.weight * self.mask) * (1 - 2 * self.receptor)
        if (self.levels < 0).any():
            raise ConnectionError("excitatory weights are positive, and inhibitory ones negative")
        state.projections.append(self)


def _emulator(neurons, lines):
    """Return the connection's chip, as calix would leave it for the neurons' targets."""
    from devices.brainscales.chip import BrainScaleSChip

    connection, targets = state.connection, neurons.celltype.targets
    if not connection.is_open:
        raise RuntimeError("the connection is closed")
    if connection.chip is None:
        seed = int(os.environ.get("STAND_IN_SEED", 0))
        sizes = {"neurons": neurons.size, "inputs": lines.size}
        connection.chip = BrainScaleSChip(biases="stock", seed=seed, noise_seed=1, **sizes)
    values = {
        "tau_excitatory": targets["tau_syn_E"] * np.ones(neurons.size),
        "tau_inhibitory": targets["tau_syn_I"] * np.ones(neurons.size),
        "threshold": (targets["v_thresh"] - 80) / 45 * np.ones(neurons.size),
        "strength": np.array([targets["i_synin_gm_E"] / 500 * targets["synapse_dac_bias"] / 600]),
    }
    for name, value in values.items():
        low, high = _KNOB_ENDS[name.split("_")[0]]
        codes = 1023 * np.log(value.clip(low, high) / low) / np.log(high / low)
        connection.chip.set_knobs({name: codes.round().astype(int)})
    return connection.chip


def run(runtime):
    from devices import InputError, Spikes

    if state.has_run:
        raise RuntimeError("call reset before running again")
    state.has_run = True
    counts["run"] += 1
    neurons, lines = state.populations
    chip, n, steps = _emulator(neurons, lines), neurons.size, round(runtime / _STEP_MS)
    weights = np.zeros((2, n, n + lines.size), int)
    for projection in state.projections:
        first = n * (projection.pre is lines)
        # A weight of zero takes up a synapse too. One level is worth about nothing.
        levels = np.maximum(projection.levels, projection.mask).T.astype(int)
        weights[projection.receptor, :, first : first + projection.pre.size] += levels
    try:
        chip.connect(weights)
    except InputError as error:
        raise RuntimeError("the network cannot be routed") from error
    trains = [np.asarray(times) // _STEP_MS for times in lines.celltype.spike_times]
    sent = np.concatenate(trains).astype(int)
    owners = np.repeat(np.arange(lines.size), [len(train) for train in trains])
    spikes = chip.play(Spikes(sent[sent < steps], owners[sent < steps]), steps)
    # Silent neurons have no train.
    state.trains = [
        _Train(_STEP_MS * (spikes.steps[spikes.neurons == index] + 0.5), index)
        for index in np.unique(spikes.neurons)[::-1]
    ]
