"""What each candidate step of a weight adds to a network's rates of change, along some runs.

A step changes one neuron's rate. That is decoded at once, and it goes round the loop through the
neuron's outgoing weights. The effects of thousands of steps have few shapes, so they are stated
in those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from calib.base.arrays import Array, batches, thinning
from calib.base.jit import compiled
from calib.base.threads import map_in_threads
from calib.model.chip import ChipModel
from calib.solve.crossbar.moves import Moves
from calib.solve.crossbar.wiring import Wiring

# The shapes are found from a sample of so many moves.
_SAMPLE = 600
# Moves are taken in chunks of about this many numbers, which stay in the processor's cache.
_CHUNK_NUMBERS = 2**18


class Activity(NamedTuple):
    """A network along all its runs, end to end, in single precision.

    Attributes
    ----------
    filtered : (receptors, sources, steps) each source's rate behind each receptor
    slopes : (n, steps) each neuron's rise in rate for a unit of current
    edges : (runs + 1,) the first step of each run
    steps_per_lag : of the synapses
    """

    filtered: Array
    slopes: Array
    edges: Array
    steps_per_lag: float


class Effects(NamedTuple):
    """Weighted effects, as orthonormal `shapes`, (rows, count), times `mixes`, (moves, count).

    `powers` is (moves,), the squared norm of each whole effect, of which the shapes hold most.
    """

    shapes: Array
    mixes: Array
    powers: Array


class _Steps(NamedTuple):
    """Arrays are (moves,). `sizes` is the current that a step adds for each Hz of its source."""

    receptors: Array
    old_sources: Array
    new_sources: Array
    targets: Array
    places: Array
    sizes: Array


@compiled
def _added(activity: Activity, steps: _Steps, decoders: Array, loop_gains: Array) -> Array:
    """Return (own, moves, steps), what each step adds to the rates of change, times a lag."""
    filtered, slopes, edges, steps_per_lag = activity
    length, per_step = slopes.shape[1], np.float32(steps_per_lag)
    added = np.empty((len(decoders), len(steps.sizes), length), np.float32)
    change, slope = np.empty(length, np.float32), np.empty(length, np.float32)
    for k, size in enumerate(steps.sizes):
        new = filtered[steps.receptors[k], steps.new_sources[k]]
        old = filtered[steps.receptors[k], steps.old_sources[k]]
        switches = np.float32(steps.new_sources[k] != steps.old_sources[k])
        gain = slopes[steps.targets[k]]
        for t in range(length):
            change[t] = size * (new[t] - switches * old[t]) * gain[t]
        later, inner = change[2:], slope[1:]
        for t in range(length - 2):
            inner[t] = (later[t] - change[t]) * (per_step / 2)
        for run in range(len(edges) - 1):
            first, end = edges[run], edges[run + 1]
            slope[first] = (change[first + 1] - change[first]) * per_step
            slope[end - 1] = (change[end - 1] - change[end - 2]) * per_step
        for value in range(len(decoders)):
            decoder, looped = decoders[value, steps.targets[k]], loop_gains[value, steps.places[k]]
            out = added[value, k]
            for t in range(length):
                out[t] = decoder * slope[t] + looped[t] * change[t]
    return added


class StepEffects:
    """The effects on the values of one part, of steps in the neurons that hold them.

    Parameters
    ----------
    decoders : (own, n) of those values
    jacobians : (steps, own, own) the system's along the runs, or one for all; times a lag
    to_rows : weighs errors, (own, k, steps), into rows, (k, rows)
    """

    def __init__(
        self,
        wiring: Wiring,
        model: ChipModel,
        activity: Activity,
        neurons: Array,
        decoders: Array,
        jacobians: Array,
        to_rows: Callable[[Array], Array],
    ) -> None:
        self._wiring, self._model, self._activity = wiring, model, activity
        self._decoders = np.ascontiguousarray(decoders, np.float32)
        self._jacobians = jacobians.astype(np.float32)
        self._to_rows = to_rows
        n = decoders.shape[1]
        is_inner = np.isin(wiring.targets, neurons) & (wiring.sources < n)
        targets, sources = wiring.targets[is_inner], wiring.sources[is_inner]
        gains = model.gains[targets, wiring.receptors[is_inner]]
        sizes = (wiring.effective_weights(model.weight_map)[is_inner] * gains).astype(np.float32)
        self._outgoing = csr_array((sizes, (sources, targets)), shape=(n, n))

    def _loop_gains(self, neurons: Array) -> Array:
        """Return (own, neurons, steps), the effect of 1 Hz more of each neuron.

        It acts through the neuron's outgoing weights, which are far from its decoder. What the
        system itself would make of that decoder is no error, and is taken away.
        """
        outgoing = self._outgoing[neurons]
        heard = np.unique(outgoing.indices)
        to_values = outgoing[:, heard].toarray() * self._decoders[:, None, heard]
        intended = self._decoders[:, neurons].T @ self._jacobians.transpose(1, 2, 0)
        return to_values @ self._activity.slopes[heard] - intended

    def of(self, moves: Moves, n_shapes: int, rng: np.random.Generator) -> Effects:
        """Return the effect of one step of each move."""
        wiring, where = self._wiring, moves.connections
        receptors, targets = wiring.receptors[where], wiring.targets[where]
        neurons, places = np.unique(targets, return_inverse=True)
        sizes = (moves.effective * self._model.gains[targets, receptors]).astype(np.float32)
        indices = np.array([receptors, wiring.sources[where], moves.sources, targets, places])
        loop_gains = self._loop_gains(neurons)
        chunk = max(_CHUNK_NUMBERS // loop_gains[:, 0].size, 64)

        def rows(some: Array) -> Array:
            steps = _Steps._make([*np.ascontiguousarray(indices[:, some]), sizes[some]])
            return self._to_rows(_added(self._activity, steps, self._decoders, loop_gains))

        everyone = np.arange(len(where))
        sample = map_in_threads(rows, batches(everyone[thinning(len(where), _SAMPLE)], chunk))
        shapes = _leading_shapes(np.vstack(sample), n_shapes, rng)

        def in_shapes(some: Array) -> tuple[Array, Array]:
            whole = rows(some)
            return whole @ shapes, np.vecdot(whole, whole)

        mixes, powers = zip(*map_in_threads(in_shapes, batches(everyone, chunk)))
        return Effects(shapes, np.vstack(mixes), np.concatenate(powers))


def _leading_shapes(effects: Array, count: int, rng: np.random.Generator) -> Array:
    """Return orthonormal columns that span most of what the rows of `effects` hold.

    This is the randomised subspace iteration of Halko, Martinsson and Tropp (2011).
    """
    mixes = rng.standard_normal((len(effects), min(count, len(effects))), np.float32)
    mixes = qr(effects @ (effects.T @ mixes), mode="economic", check_finite=False)[0]
    return qr(effects.T @ mixes, mode="economic", check_finite=False)[0]
