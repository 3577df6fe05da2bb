"""How a crossbar's synapses depart from linear filters whose currents add.

With the drive u in units of current, a synapse's state x, its output y and the neuron's current are

    tau dx/dt = u (1 - knee / (|x| + 1.05 knee)) - x (1 + compression |x|)
    y = x / sqrt(1 + saturation[0] |x| + saturation[1] x^2)
    current = net + sum(|y| (shunting[0] d / (d + 0.1) + shunting[1] d))

Here net = rest + sum(y). Less what adaptation takes away, it is d above the onset of firing, which
is at -0.55.

The knee is that of a differential-pair integrator, which is slow at small currents. A conductance
moves a neuron's onset linearly, which the gains hold. It also changes the shape of the curve above
the onset, and shunting does that. These equations are part of the file format.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined

# The places of a synapse's terms.
KNEE, COMPRESSION, SATURATION, SATURATION_2, SHUNTING, SHUNTING_2 = range(6)
N_NONLINEAR_TERMS = 6
# The power of a synapse's current that each is. Shunting belongs to the soma.
POWERS = (1.0, -1.0, -1.0, -2.0, 0.0, 0.0)
# A dark current of a twentieth of the knee lets a synapse start from rest.
DARK = np.float32(1.05)
# No divisor falls below this, however far a fit is extrapolated.
_LEAST_DIVISOR = np.float32(0.25)
ONSET, _ONSET_WIDTH = np.float32(-0.55), np.float32(0.1)
_ZERO, _HALF, _ONE, _TINY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-12)
_NEWTON_STEPS = 12
# The change of current over which a gain is taken.
_DIFFERENCE = 0.1


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """`terms` is (n, receptors, 6): the knee, the compression, the saturation and the shunting."""

    terms: Array

    def without(self, *places: int) -> "Nonlinearity":
        """Return the same synapses with some terms switched off."""
        return Nonlinearity(self.terms * ~np.isin(np.arange(N_NONLINEAR_TERMS), places))


@inlined
def inflow_and_speed(
    state: np.float32, drive: np.float32, knee: np.float32, compression: np.float32
) -> tuple[np.float32, np.float32]:
    """Return tau dx/dt, and how fast it falls with x: 1 for a linear synapse."""
    size = abs(state)
    inverse = _ONE / (size + DARK * knee + _TINY)
    inflow = drive * (_ONE - knee * inverse) - state * (_ONE + compression * size)
    speed = _ONE + (compression + compression) * size - abs(drive) * knee * inverse * inverse
    return inflow, max(speed, _ZERO)


@inlined
def local_share(share: np.float32, speed: np.float32) -> np.float32:
    """Return what turns tau dx/dt into a step, to second order. `share` does so at speed 1."""
    return share / (_ONE + _HALF * share * (speed - _ONE))


@inlined
def saturation_divisor(state: np.float32, first: np.float32, second: np.float32) -> np.float32:
    """Return (x / y)^2."""
    return max(_ONE + abs(state) * (first + second * abs(state)), _LEAST_DIVISOR)


@inlined
def shunt_shapes(net: np.float32) -> tuple[np.float32, np.float32]:
    """Return what each shunting term is multiplied by."""
    above = max(net - ONSET, _ZERO)
    return above / (above + _ONSET_WIDTH), above


@inlined
def shunted(
    net: np.float32, adapted: np.float32, first: np.float32, second: np.float32
) -> tuple[np.float32, np.float32]:
    """Return the current and its slope, given the sums of |y| times each shunting term."""
    near, above = shunt_shapes(net - adapted)
    second = max(second, _LEAST_DIVISOR - _ONE)
    rise = first * (_ONE - near) * (_ONE - near) / _ONSET_WIDTH + second
    return net + first * near + second * above, _ONE + (rise if above > 0 else _ZERO)


@compiled
def _settled(drive: float, knee: float, compression: float) -> float:
    state = drive
    for _ in range(_NEWTON_STEPS):
        inflow, speed = inflow_and_speed(state, drive, knee, compression)
        state += inflow / max(speed, _HALF)
    return state


@compiled
def _speed(drive: float, knee: float, compression: float) -> float:
    return inflow_and_speed(_settled(drive, knee, compression), drive, knee, compression)[1]


def small_signal(drives: Array, terms: Array, rest: float) -> tuple[Array, Array]:
    """Return (receptors,) twice: factors on one neuron's gains and speeds at steady `drives`."""
    count, steps = len(drives), np.where(drives < 0, -_DIFFERENCE, _DIFFERENCE)
    moved = (drives[:, None] + steps[:, None] * np.eye(count, count + 1))[:, None]
    currents = currents_along(moved, np.ones(count), terms, rest, 0 * moved[0])[0]
    speeds = map(_speed, drives + steps / 2, terms[:, KNEE], terms[:, COMPRESSION])
    return (currents[:-1] - currents[-1]) / steps, np.fromiter(speeds, float)


@compiled
def currents_along(
    drives: Array, shares: Array, terms: Array, rest: float, adapted: Array
) -> Array:
    """Return (steps, runs), one neuron's current. Each run has long been at its first drives.

    Parameters
    ----------
    drives : (receptors, steps, runs) in units of current
    shares : (receptors,) how far each would move in a step, if it were linear
    terms : (receptors, 6)
    adapted : (steps, runs) what adaptation takes away
    """
    n_receptors, steps, runs = drives.shape
    net, first, second = np.zeros((steps, runs)), np.zeros((steps, runs)), np.zeros((steps, runs))
    states, outputs = np.empty(runs), np.empty(runs)
    for r in range(n_receptors):
        knee, compression = terms[r, KNEE], terms[r, COMPRESSION]
        share, saturation, saturation_2 = shares[r], terms[r, SATURATION], terms[r, SATURATION_2]
        shunting, shunting_2 = terms[r, SHUNTING], terms[r, SHUNTING_2]
        for run in range(runs):
            states[run] = _settled(drives[r, 0, run], knee, compression)
        # Runs are the inner loop, which the compiler can then vectorise.
        for t in range(steps):
            before, now = drives[r, max(t - 1, 0)], drives[r, t]
            for run in range(runs):
                drive = (before[run] + now[run]) / 2
                inflow, speed = inflow_and_speed(states[run], drive, knee, compression)
                states[run] += inflow * local_share(share, speed)
                divisor = saturation_divisor(states[run], saturation, saturation_2)
                outputs[run] = states[run] / np.sqrt(divisor)
            for run in range(runs):
                net[t, run] += outputs[run]
                first[t, run] += abs(outputs[run]) * shunting
                second[t, run] += abs(outputs[run]) * shunting_2
    for t in range(steps):
        for run in range(runs):
            total = rest + net[t, run]
            net[t, run] = shunted(total, adapted[t, run], first[t, run], second[t, run])[0]
    return net


def steady_currents(drives: Array, terms: Array, rest: Array) -> Array:
    """Return (n,), each neuron's current at steady `drives`, (n, receptors) in units of current.

    Shunting is that of a neuron which has not adapted.
    """
    ones, unadapted = np.ones(drives.shape[1]), np.zeros((1, 1))
    return np.array(
        [
            currents_along(np.ascontiguousarray(own[:, None, None]), ones, *neuron, unadapted)[0, 0]
            for own, *neuron in zip(drives, terms, rest)
        ]
    )
