"""A crossbar in rates, as its calibration describes it: weights are tried on it before the chip."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.crossbar.neurons import Neurons
from calib.model.dynamics import MAX_LEVEL, SLOW_TAUS, Dynamics, added_now
from calib.solve.crossbar.placement import Placement
from calib.solve.crossbar.wiring import Wiring

# Small changes are followed for this many of the slowest time constants, in steps of the fastest.
_GROWTH_TAUS = 12
_GROWTH_STEP = 0.25
# A step is at most this share of the fastest receptor, and so many radians of the motion.
_STEP_TAUS = 0.1
_STEP_RADIANS = 0.03
# A curve's slope is taken over this many levels to either side.
_SLOPE_WIDTH = 0.08


@dataclass(frozen=True, eq=False)
class Doubts:
    """How the chip may differ from its calibration, in each run.

    Attributes
    ----------
    gains, taus : (runs, n, receptors) factors
    levels : (runs, n) added to the rest
    diffusion : (n,) the variance of a neuron's count, for each spike
    """

    gains: Array
    taus: Array
    levels: Array
    diffusion: Array


@compiled
def _gather(starts: Array, columns: Array, weights: Array, sources: Array, drives: Array) -> None:
    for synapse in range(len(drives)):
        total = drives[synapse]
        total[:] = 0
        for k in range(starts[synapse], starts[synapse + 1]):
            weight, source = weights[k], sources[columns[k]]
            for run in range(len(total)):
                total[run] += weight * source[run]


@compiled
def _simulate(
    matrix: tuple[Array, Array, Array],
    synapses: tuple[Array, Array, Array],
    somas: tuple[Array, Array, Array, Array],
    line_rates: Array,
    decoders: Array,
    times: tuple[float, float, float],
) -> Array:
    """Return (steps + 1, runs, decoded) at the edges of the steps, to second order in the step."""
    gains, taus, delays = synapses
    rest, curves, dynamics, diffusion = somas
    step, loop_delay, time_unit = times
    runs, n, n_receptors = gains.shape
    points = curves.shape[1]
    np.random.seed(0)  # noqa: NPY002  (Compiled code has only this generator.)
    shares = 1 - np.exp(-step / taus)
    currents, at_edge, last_drives = np.zeros((3, runs, n, n_receptors))
    last_rates = np.zeros((runs, n))
    memory = np.zeros((runs, n, len(SLOW_TAUS), 3))
    for k in range(len(SLOW_TAUS)):
        memory[:, :, k, 0] = np.minimum(np.maximum(rest, -MAX_LEVEL), MAX_LEVEL)
    sources = np.zeros((n + line_rates.shape[1], runs), np.float32)
    drives = np.zeros((n * n_receptors, runs), np.float32)
    levels, motion = np.zeros(n), np.zeros((3, n))
    decoded = np.zeros((len(line_rates) + 1, runs, len(decoders)))
    for t in range(len(line_rates) + 1):
        for run in range(runs):
            for i in range(n):
                level, slope = rest[run, i], 0.0
                for r in range(n_receptors):
                    rise = (at_edge[run, i, r] - currents[run, i, r]) / taus[run, i, r]
                    level += currents[run, i, r] - delays[i, r] * rise
                    slope += rise
                levels[i] = level
                motion[0, i] = min(max(level, -MAX_LEVEL), MAX_LEVEL)
                motion[1, i] = slope * time_unit * (abs(level) < MAX_LEVEL)
            rates = added_now(dynamics, motion, memory[run], step / time_unit)
            for i in range(n):
                position = (min(max(levels[i], -1.0), MAX_LEVEL) + 1) * (points - 1) / 2
                knot = min(int(position), points - 2)
                past_the_end = max(position - points + 1, 0.0) * (curves[i, -1] - curves[i, -5]) / 4
                rates[i] += curves[i, knot] + min(position - knot, 1.0) * (
                    curves[i, knot + 1] - curves[i, knot]
                )
                rates[i] += past_the_end
                if diffusion[i] > 0 and rates[i] > 0:
                    rates[i] += np.sqrt(diffusion[i] * rates[i] / step) * np.random.randn()  # noqa: NPY002
                # What the synapses get over the coming step, which spikes reach a little late.
                change = rates[i] - last_rates[run, i] if t else 0.0
                sources[i, run] = rates[i] + (0.5 - loop_delay / step) * change
                last_rates[run, i] = rates[i]
            decoded[t, run] = decoders @ rates
        if t == len(line_rates):
            break
        sources[n:] = line_rates[t]
        _gather(matrix[0], matrix[1], matrix[2], sources, drives)
        for run in range(runs):
            for i in range(n):
                for r in range(n_receptors):
                    drive = gains[run, i, r] * drives[i * n_receptors + r, run]
                    currents[run, i, r] += shares[run, i, r] * (drive - currents[run, i, r])
                    at_edge[run, i, r] = 1.5 * drive - 0.5 * last_drives[run, i, r] if t else drive
                    last_drives[run, i, r] = drive
    return decoded


class Twin:
    """Neurons and their responses in time, stepped by `step`. Spikes arrive `loop_delay` late."""

    def __init__(
        self, neurons: Neurons, dynamics: Dynamics, step: float, loop_delay: float
    ) -> None:
        self._neurons = neurons
        self._dynamics = dynamics
        self._loop_delay = loop_delay
        self.step = step

    def _matrix(self, wiring: Wiring) -> csr_array:
        n, n_receptors = self._neurons.gains.shape
        places = (wiring.targets * n_receptors + wiring.receptors, wiring.sources)
        shape = (n * n_receptors, n + len(wiring.lines.rates))
        return csr_array((wiring.weights.astype(np.float32), places), shape=shape)

    def run(
        self,
        wiring: Wiring,
        channels: Sequence[Array],
        decoders: Array,
        doubts: Doubts | None = None,
    ) -> list[Array]:
        """Settle, play each of `channels`, (steps, m), and return what `decoders` make of it."""
        neurons, dynamics = self._neurons, self._dynamics
        opening = wiring.opening(self.step)
        longest = max(map(len, channels))
        padded = [
            np.pad(np.vstack([opening, x]), ((0, longest - len(x)), (0, 0))) for x in channels
        ]
        line_rates = np.stack([wiring.lines.rates_for(x) for x in padded], 2).astype(np.float32)
        ones = np.ones((len(channels), *neurons.gains.shape))
        doubts = doubts or Doubts(ones, ones, 0 * ones[..., 0], np.zeros(len(neurons.rest)))
        matrix = self._matrix(wiring)
        decoded = _simulate(
            (matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data),
            (neurons.gains * doubts.gains, neurons.taus * doubts.taus, neurons.delays),
            (neurons.rest + doubts.levels, neurons.curves, dynamics.weights, doubts.diffusion),
            line_rates,
            np.ascontiguousarray(decoders),
            (self.step, self._loop_delay, dynamics.time_unit),
        )
        means = (decoded[1:] + decoded[:-1])[len(opening) :] / 2
        return [means[: len(x), run] for run, x in enumerate(channels)]

    def stray_growth(self, wiring: Wiring, placement: Placement, states: Array) -> float:
        """Return how fast, in 1/s, the least stable mode that represents nothing grows.

        Small changes of all currents are followed at each of `states`, with what they decode held.
        """
        neurons = self._neurons
        n, n_receptors = neurons.gains.shape
        slopes = slopes_at(placement, placement.centres + states @ placement.encoders.T).T
        matrix = self._matrix(wiring)[:, :n]
        taus = neurons.taus[placement.layout.used]
        step = _GROWTH_STEP * np.quantile(taus, 0.02)
        count = min(round(_GROWTH_TAUS * np.median(taus, 0).max() / step), 600)
        shares = -np.expm1(-step / neurons.taus)[..., None]
        currents = np.random.default_rng(0).standard_normal((n, n_receptors, len(states))) + 1
        growth = np.zeros(len(states))
        for t in range(count):
            levels = currents.sum(1)
            levels -= placement.encoders @ (placement.value_decoders @ (slopes * levels))
            drives = (matrix @ (slopes * levels)).reshape(currents.shape) * neurons.gains[..., None]
            currents += shares * (drives - currents)
            size = np.sqrt((currents[placement.layout.used] ** 2).sum((0, 1))) + 1e-300
            currents /= size
            growth += np.log(size) * (t >= count // 2)
        return float(growth.max() / ((count - count // 2) * step))


def slopes_at(placement: Placement, levels: Array) -> Array:
    """Return each neuron's rise in rate for a unit of level, at `levels`, (..., n)."""
    above, below = (placement.tuning.at(levels + sign * _SLOPE_WIDTH) for sign in (1, -1))
    return (above - below) / (2 * _SLOPE_WIDTH)


def twin_step(taus: Array, frequency: float, dt: float) -> float:
    """Return a step, in whole steps of the chip, for these receptors and this motion in rad/s."""
    return dt * max(int(min(_STEP_TAUS * taus.min(), _STEP_RADIANS / frequency) / dt), 1)
