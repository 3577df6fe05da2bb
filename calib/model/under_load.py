"""Nonlinear synapses that have settled under a load: their currents, and their small signals.

Drives are in units of current. Times, gains and delays are left to the caller.
"""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.model.nonlinearity import inflow_and_speed
from calib.model.synapse_stage import add_outputs, advance_nonlinear_pole

_NEWTON_STEPS = 12
# The change of current over which a gain is taken.
_DIFFERENCE = 0.1
# A light load of a synapse and a heavy one, as currents. A neuron's whole range is 2.
LIGHT_LOAD, HEAVY_LOAD = 0.2, 2.0


def _single(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)


@compiled
def _settled(terms: Array, drives: Array) -> tuple[Array, Array]:
    """Return the states at steady `drives`, and the speeds there."""
    states, speeds = drives.copy(), drives.copy()
    for _ in range(_NEWTON_STEPS):
        for k in range(len(drives)):
            inflow, speeds[k] = inflow_and_speed(states[k], drives[k], terms, k)
            states[k] += inflow / max(speeds[k], np.float32(0.5))
    return states, speeds


@compiled
def _run(drives: Array, shares: Array, terms: Array, rest: Array, adapted: Array) -> Array:
    states, means, outputs = _settled(terms, drives[0])[0], drives[0].copy(), drives[0].copy()
    currents, shunts = np.empty_like(adapted), np.zeros((3, len(rest)), np.float32)
    for t in range(len(drives)):
        before, now = drives[max(t - 1, 0)], drives[t]
        for k in range(len(means)):
            means[k] = (before[k] + now[k]) * np.float32(0.5)
        for k in range(len(rest)):
            shunts[2, k] = adapted[t, k]
        advance_nonlinear_pole(terms, shares, states, means, outputs)
        add_outputs(terms, outputs, rest, shunts, currents[t])
    return currents


def currents_along(
    drives: Array, shares: Array, terms: Array, rest: Array | float, adapted: Array | float = 0.0
) -> Array:
    """Return (steps, runs), the currents in runs that have long been at their first drives.

    Parameters
    ----------
    drives : (receptors, steps, runs)
    shares : (receptors,) how far each would move in a step, if it were linear
    terms, rest : (receptors, 6) and one number; or those of another neuron for each run
    adapted : (steps, runs) what adaptation takes away
    """
    n_receptors, steps, runs = drives.shape
    terms = np.broadcast_to(terms, (runs, *terms.shape[-2:])).T.reshape(-1, n_receptors * runs)
    flat = drives.swapaxes(0, 1).reshape(steps, -1)
    rest, adapted = rest + np.zeros(runs), adapted + np.zeros((steps, runs))
    return _run(*map(_single, (flat, shares.repeat(runs), terms, rest, adapted)))


def steady_currents(drives: Array, terms: Array, rest: Array | float) -> Array:
    """Return (n,), the currents at steady `drives`, (n, receptors), of neurons not yet adapted."""
    return currents_along(drives.T[:, None], np.zeros(drives.shape[1]), terms, rest)[0]


def small_signal(drives: Array, terms: Array, rest: float) -> tuple[Array, Array]:
    """Return (receptors,) twice: factors on one neuron's gains and speeds at steady `drives`."""
    count, steps = len(drives), np.where(drives < 0, -_DIFFERENCE, _DIFFERENCE)
    currents = steady_currents(drives + steps * np.eye(count + 1, count), terms, rest)
    speeds = _settled(_single(terms.T), _single(drives + steps / 2))[1]
    return (currents[:-1] - currents[-1]) / steps, speeds
