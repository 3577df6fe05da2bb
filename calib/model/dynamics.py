"""How a neuron's rate depends on the recent past of its current, with no model of the neuron.

The rate is that of the static tuning curve, plus a sum of terms that each vanish for a steady
current. Each term has a weight that varies with the present current, linearly between knots.
Currents are in units of the measured range, and times in units of `Dynamics.time_unit`.

The terms are part of the file format: changing one changes what stored weights mean.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.theory.filters import lowpass_each

N_TERMS = 13
KNOTS = 25

# A neuron that is inhibited far beyond its measured range remembers no more than this current.
MAX_CURRENT = 1.5
# A neuron may remember its activity through two lowpasses, as adaptation does. A calibration finds
# their time constants, starting from these. Files before format 3 all have these.
MemoryTaus = tuple[float, float]
FIRST_MEMORY_TAUS = (2.5, 10.0)
N_MEMORIES = 6
# Slopes and curvatures beyond these were never measured, so terms grow no further there.
_MAX_SLOPE = np.float32(1.2)
_MAX_CURVATURE = np.float32(1.5)
# Below this slope, the square-root terms turn linear.
_ROOT_KNEE = np.float32(0.05)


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
    memory_taus : of the two slow lowpasses, in time units
    """

    weights: Array
    coverage: Array
    time_unit: float
    noise: Array
    duration: float
    error: float
    static_error: float
    common_error: float
    memory_taus: MemoryTaus = FIRST_MEMORY_TAUS

    @property
    def band(self) -> float:
        """The highest frequency that was measured, in Hz."""
        return 1 / (2 * np.pi * self.time_unit)


def settled_memory(currents: Array) -> Array:
    """Return (N_MEMORIES, m), the memories of neurons that have long been at `currents`, (m,).

    Each slow lowpass in turn remembers the first three powers of the current.
    """
    return np.array(2 * [currents, currents**2, currents**3], np.float32)


def memory_shares(step: float, taus: MemoryTaus) -> Array:
    """Return (2,), how far each slow lowpass moves in a `step` of so many time units."""
    return -np.expm1(-step / np.array(taus)).astype(np.float32)


@compiled
def _fill_terms(terms: Array, motion: Array, memory: Array) -> None:
    """Fill `terms`, (N_TERMS, m), from `motion`, (3, m): the currents, slopes and curvatures.

    Each loop touches few rows, so that the compiler can vectorise it.
    """
    current, m = motion[0], motion.shape[1]
    slope, speed, root, root_size = terms[0], terms[1], terms[2], terms[3]
    for k in range(m):
        slope[k] = min(max(motion[1, k], -_MAX_SLOPE), _MAX_SLOPE)
        speed[k] = abs(slope[k])
    # A neuron that starts or stops firing gains or loses part of a spike. That depends on the
    # speed in either direction, and grows more slowly than the speed.
    for k in range(m):
        root[k] = slope[k] / np.sqrt(abs(slope[k]) + _ROOT_KNEE)
        root_size[k] = abs(root[k])
    for k in range(m):
        terms[4, k] = slope[k] * abs(slope[k])
        terms[5, k] = slope[k] * slope[k]
    for k in range(m):
        terms[6, k] = min(max(motion[2, k], -_MAX_CURVATURE), _MAX_CURVATURE)
    for row in range(0, N_MEMORIES, 3):
        for k in range(m):
            terms[7 + row, k] = memory[row, k] - current[k]
        for k in range(m):
            terms[8 + row, k] = memory[row + 1, k] - current[k] * current[k]
        for k in range(m):
            terms[9 + row, k] = memory[row + 2, k] - current[k] * current[k] * current[k]


def history_terms(currents: Array, step: float, taus: MemoryTaus) -> Array:
    """Return (N_TERMS, steps), the regressors of a fit, for one neuron's `currents`, (steps,).

    It has long been at the first of them. A fit sees the whole run, so differences are central.
    """
    padded = np.pad(currents, 1, "edge")
    slopes, curvatures = (padded[2:] - padded[:-2]) / (2 * step), np.diff(padded, 2) / step**2
    powers = np.tile(np.column_stack([currents, currents**2, currents**3]), 2)
    memory = powers[0] + lowpass_each(powers - powers[0], np.repeat(taus, 3), step)
    terms = np.empty((N_TERMS, len(currents)), np.float32)
    motion = np.array([currents, slopes, curvatures], np.float32)
    _fill_terms(terms, motion, np.array(memory.T, np.float32, order="C"))
    return terms


@compiled
def advance_memory(memory: Array, currents: Array, shares: Array) -> None:
    """Advance what `settled_memory` gave by one step, with shares from `memory_shares`."""
    for k, share in enumerate(shares):
        first, second, third = memory[3 * k], memory[3 * k + 1], memory[3 * k + 2]
        for j in range(len(currents)):
            first[j] += share * (currents[j] - first[j])
        for j in range(len(currents)):
            second[j] += share * (currents[j] * currents[j] - second[j])
        for j in range(len(currents)):
            third[j] += share * (currents[j] * currents[j] * currents[j] - third[j])


@compiled
def add_response(weights: Array, motion: Array, memory: Array, terms: Array, rates: Array) -> None:
    """Add the dynamic response to `rates`.

    Arrays are in single precision. Their m columns are the neurons, each with all its runs.

    Parameters
    ----------
    motion : (3, m) the currents, their slopes and their curvatures
    terms : (N_TERMS, m or more), to work in
    """
    _fill_terms(terms, motion, memory)
    currents, each = motion[0], motion.shape[1] // len(weights)
    half, last = np.float32((KNOTS - 1) / 2), np.float32(KNOTS - 1.001)
    for i in range(len(weights)):
        for k in range(np.uint64(i * each), np.uint64((i + 1) * each)):
            position = min(max(currents[k] * half + half, np.float32(0)), last)
            knot = min(np.uint32(position), np.uint32(KNOTS - 2))  # Even for a current that is NaN.
            below = above = np.float32(0)
            for term in range(N_TERMS):
                below += weights[i, knot, term] * terms[term, k]
                above += weights[i, knot + np.uint32(1), term] * terms[term, k]
            rates[k] += below + (position - np.float32(knot)) * (above - below)
