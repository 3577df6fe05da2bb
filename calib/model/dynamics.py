"""How a neuron's rate depends on the recent past of its current, with no model of the neuron.

The rate is that of the static tuning curve, plus a sum of terms that each vanish for a steady
current. Each term has a weight that varies with the present current, linearly between knots.
Currents are in units of the measured range, and times in units of `Dynamics.time_unit`.

The terms are part of the file format: changing one changes what stored weights mean.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined

N_TERMS = 13
KNOTS = 25

# A neuron that is inhibited far beyond its measured range remembers no more than this level.
MAX_LEVEL = 1.5
# The lowpasses through which a neuron may remember its activity, as adaptation does.
SLOW_TAUS = (2.5, 10.0)
# Slopes and curvatures beyond these were never measured, so terms grow no further there.
_MAX_SLOPE = 1.2
_MAX_CURVATURE = 1.5
# Below this slope, the square-root terms turn linear.
_ROOT_KNEE = 0.05


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What a moving current adds to each neuron's steady rate.

    Attributes
    ----------
    weights : (n, KNOTS, N_TERMS) in Hz
    coverage : (n,) the measured range of the drive, as a share of the tuning curve's span
    time_unit : one radian at the highest frequency that was measured, in seconds
    noise : (n,) on held-out input, the variance in spikes a second of what is left unexplained
    duration : of the measurement, in seconds
    error, static_error : on held-out input, the error in the summed rate of many neurons, as a
        share of its variation: with these terms, and from the static curves alone
    common_error : the part of `error` that neurons share, which no number of them averages out
    """

    weights: Array
    coverage: Array
    time_unit: float
    noise: Array
    duration: float
    error: float
    static_error: float
    common_error: float

    @property
    def band(self) -> float:
        """The highest frequency that was measured, in Hz."""
        return 1 / (2 * np.pi * self.time_unit)


@inlined
def _advance_memory(memory: Array, step_shares: Array, level: float) -> None:
    """Move `memory`, (slow lowpasses, 3), towards the first three powers of `level`."""
    for k in range(len(step_shares)):
        memory[k, 0] += step_shares[k] * (level - memory[k, 0])
        memory[k, 1] += step_shares[k] * (level**2 - memory[k, 1])
        memory[k, 2] += step_shares[k] * (level**3 - memory[k, 2])


@inlined
def _fill_terms(terms: Array, level: float, slope: float, curvature: float, memory: Array) -> None:
    """Fill `terms`, (N_TERMS,), for one moment."""
    slope = min(max(slope, -_MAX_SLOPE), _MAX_SLOPE)
    # A neuron that starts or stops firing gains or loses part of a spike. That depends on the
    # speed in either direction, and grows more slowly than the speed.
    root = slope / np.sqrt(abs(slope) + _ROOT_KNEE)
    terms[0] = slope
    terms[1] = abs(slope)
    terms[2] = root
    terms[3] = abs(root)
    terms[4] = slope * abs(slope)
    terms[5] = slope * slope
    terms[6] = min(max(curvature, -_MAX_CURVATURE), _MAX_CURVATURE)
    for k in range(len(memory)):
        terms[7 + 3 * k] = memory[k, 0] - level
        terms[8 + 3 * k] = memory[k, 1] - level**2
        terms[9 + 3 * k] = memory[k, 2] - level**3


@inlined
def _weighted_sum(weights: Array, level: float, terms: Array) -> float:
    """Return the rate that `terms` add at `level`, for one neuron's weights (KNOTS, N_TERMS)."""
    position = min(max((level + 1) * (KNOTS - 1) / 2, 0.0), KNOTS - 1.001)
    knot = int(position)
    below = above = 0.0
    for m in range(N_TERMS):
        below += weights[knot, m] * terms[m]
        above += weights[knot + 1, m] * terms[m]
    return below + (position - knot) * (above - below)


@compiled
def history_terms(levels: Array, step: float, rows: Array) -> Array:
    """Return (rows, N_TERMS) for a current that starts from rest and takes the `levels`, (steps,).

    `rows` are steps in rising order.
    """
    step_shares = 1 - np.exp(-step / np.array(SLOW_TAUS))
    memory = np.zeros((len(SLOW_TAUS), 3))
    terms = np.empty((len(rows), N_TERMS), np.float32)
    row = 0
    for t in range(rows[-1] + 1):
        before = levels[max(t - 1, 0)]
        after = levels[min(t + 1, len(levels) - 1)]
        _advance_memory(memory, step_shares, (before + levels[t]) / 2)
        if t == rows[row]:
            slope = (after - before) / (2 * step)
            curvature = (after - 2 * levels[t] + before) / step**2
            _fill_terms(terms[row], levels[t], slope, curvature, memory)
            row += 1
    return terms


@compiled
def added_rates(weights: Array, levels: Array, step: float, rows: Array) -> Array:
    """Return (n, rows) in Hz, for each neuron's own `levels`, (n, steps)."""
    result = np.empty((len(weights), len(rows)), np.float32)
    for i in range(len(weights)):
        terms = history_terms(levels[i], step, rows)
        for r in range(len(rows)):
            result[i, r] = _weighted_sum(weights[i], levels[i, rows[r]], terms[r])
    return result


@compiled
def added_now(weights: Array, motion: Array, memory: Array, step: float) -> Array:
    """Return (n,) in Hz for one step of a simulation, and advance `memory`, (n, lowpasses, 3).

    `motion`, (3, n), holds each neuron's level, slope and curvature.
    """
    step_shares = 1 - np.exp(-step / np.array(SLOW_TAUS))
    terms = np.empty(N_TERMS, np.float32)
    result = np.empty(len(weights))
    for i in range(len(weights)):
        _advance_memory(memory[i], step_shares, motion[0, i])
        _fill_terms(terms, motion[0, i], motion[1, i], motion[2, i], memory[i])
        result[i] = _weighted_sum(weights[i], motion[0, i], terms)
    return result
