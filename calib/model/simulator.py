"""Running the model of a chip in closed loop: connections, synapses, somas, and round again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.jit import compiled
from calib.base.threads import map_in_threads, thread_count
from calib.model.chip import ChipModel
from calib.model.connections import LANES, Connections, PackedRows, multiply, pack
from calib.model.soma_stage import SomaStage, advance_somas, soma_stage
from calib.model.synapse_stage import SynapseStage, advance_synapses, synapse_stage

# Each step takes its noise from one table, at one of this many places.
_NOISE_PLACES = 2**16


class SpikeNoise(NamedTuple):
    """White noise on the rates. `fano_factors`, (n,), is a spike count's variance over its mean."""

    fano_factors: Array
    rng: np.random.Generator


class _NoiseDraws(NamedTuple):
    """In step t of a run, neuron i gets sqrt(rate) * sizes[i] * table[places[t, run] + i]."""

    sizes: Array
    table: Array
    places: Array


def simulate(
    models: Sequence[ChipModel],
    connections: Connections,
    inputs: Sequence[Array],
    readout: Any,
    step: float,
    noise: SpikeNoise | None = None,
) -> list[Array]:
    """Run each model from rest on its own inputs, and return what is read out of its rates.

    Parameters
    ----------
    models : one for each run. They may differ in their synapses and their rest, but all have the
        first one's tuning, loop and limits.
    inputs : for each run (steps, inputs), the mean over each step. Runs may differ in length.
    readout : (outputs, n) per Hz; it may be sparse
    step : in seconds. The error is of second order in it.

    Returns
    -------
    For each run (steps, outputs), the mean over each step.
    """
    matrices = (
        pack(models[0].loop_gain * connections.decoders),
        pack(connections.mixing),
        pack(readout),
    )
    steps = max(map(len, inputs))
    draws = _draw_noise(noise, steps, len(inputs), step)

    def run_side_by_side(runs: Array) -> list[Array]:
        longest = max(len(inputs[run]) for run in runs)
        lead = models[0].loop_delay / step
        at_edges = np.stack([_at_edges(inputs[run], longest, lead) for run in runs], 2)
        synapses = synapse_stage([models[run] for run in runs], step, connections.drive_noise)
        somas = soma_stage(models[0].tuning, synapses.rest, step)
        own_draws = draws._replace(places=np.ascontiguousarray(draws.places[:, runs]))
        outputs = _run(matrices, synapses, somas, own_draws, np.ascontiguousarray(at_edges))
        outputs = outputs.reshape(longest + 1, readout.shape[0], len(runs)).astype(float)
        means = (outputs[1:] + outputs[:-1]) / 2
        return [means[: len(inputs[run]), :, lane].copy() for lane, run in enumerate(runs)]

    n_batches = min(max(ceil_divide(len(inputs), LANES), thread_count()), len(inputs))
    batches = np.array_split(np.arange(len(inputs)), n_batches)
    return [output for batch in map_in_threads(run_side_by_side, batches) for output in batch]


def _at_edges(means: Array, steps: int, lead: float) -> Array:
    """Return (steps, inputs), the inputs `lead` steps after the start of each step.

    The synapses delay all their drive by the loop's delay, which the inputs do not really pass.
    """
    late = max(int(np.ceil(-lead)), 0)
    padded, lead = np.pad(means, ((1 + late, 0), (0, 0))), lead + late
    padded = np.pad(padded, ((0, steps - len(means) + int(lead) + 2), (0, 0)), "edge")
    whole, share = divmod(lead + 0.5, 1)
    samples = (1 - share) * padded[int(whole) :][:steps] + share * padded[int(whole) + 1 :][:steps]
    # What would fall before the start is given in the first step, so that an impulse is not lost.
    samples[0] += padded[: int(whole)].sum(0) + share * padded[int(whole)]
    return samples.astype(np.float32)


def _draw_noise(noise: SpikeNoise | None, steps: int, runs: int, step: float) -> _NoiseDraws:
    if noise is None:
        nothing = np.zeros(0, np.float32)
        return _NoiseDraws(nothing, nothing, np.zeros((0, runs), np.int64))
    table = noise.rng.standard_normal(len(noise.fano_factors) + _NOISE_PLACES, np.float32)
    return _NoiseDraws(
        sizes=np.sqrt(noise.fano_factors / step).astype(np.float32),
        table=table - table.mean(),
        places=noise.rng.integers(_NOISE_PLACES, size=(steps + 1, runs)),
    )


@compiled
def _add_noise(draws: _NoiseDraws, t: int, rates: Array) -> None:
    sizes, table, places = draws
    runs = places.shape[1]
    for i in range(len(sizes)):
        for run in range(runs):
            k = i * runs + run
            rates[k] += np.sqrt(max(rates[k], np.float32(0))) * sizes[i] * table[places[t, run] + i]


@compiled
def _run(
    matrices: tuple[PackedRows, PackedRows, PackedRows],
    synapses: SynapseStage,
    somas: SomaStage,
    draws: _NoiseDraws,
    inputs: Array,
) -> Array:
    """Return (steps + 1, outputs * runs) at the steps' edges, for `inputs`, (steps, q, runs)."""
    decoders, mixing, readout = matrices
    steps, n_inputs, runs = inputs.shape
    n_channels, n_outputs = len(decoders.starts) - 1, len(readout.starts) - 1
    currents = synapses.rest.copy()
    rates = np.zeros(len(currents) + LANES, np.float32)
    channels = np.zeros(n_channels * runs + LANES, np.float32)
    drives = np.zeros((len(mixing.starts) - 1) * runs + LANES, np.float32)
    outputs = np.zeros((steps + 1, n_outputs * runs + LANES), np.float32)
    fed_channels = channels[(n_channels - n_inputs) * runs :]
    for t in range(steps + 1):
        advance_somas(somas, currents, rates)
        _add_noise(draws, t, rates)
        multiply(readout, rates, runs, outputs[t])
        if t == steps:
            break
        multiply(decoders, rates, runs, channels)
        given = inputs[t].ravel()
        for k in range(len(given)):
            fed_channels[k] += given[k]
        multiply(mixing, channels, runs, drives)
        advance_synapses(synapses, t, drives, currents, somas.adaptation)
    return outputs[:, : n_outputs * runs]
