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

Each term's equation and derivatives are below. `TERMS` has its name and its priors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined

# The places of a synapse's terms.
KNEE, COMPRESSION, SATURATION, SATURATION_2, SHUNTING, SHUNTING_2 = range(6)
N_NONLINEAR_TERMS = 6
# A dark current of a twentieth of the knee lets a synapse start from rest.
DARK = np.float32(1.05)
# No divisor falls below this, however far a fit is extrapolated.
_LEAST_DIVISOR = np.float32(0.25)
ONSET, _ONSET_WIDTH = np.float32(-0.55), np.float32(0.1)
_ZERO, _HALF, _ONE, _TINY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-12)
_NEWTON_STEPS = 12
# The change of current over which a gain is taken.
_DIFFERENCE = 0.1
# A crossbar's currents are scaled so that a neuron fires at its top rate at this one.
TOP_CURRENT = 0.8
# A light load of a synapse and a heavy one, as currents. A neuron's whole range is 2.
LIGHT_LOAD, HEAVY_LOAD = 0.2, 2.0


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """`terms` is (n, receptors, 6): the knee, the compression, the saturation and the shunting."""

    terms: Array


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
def inflow_slopes(state: float, drive: float, knee: float) -> tuple[float, float, float]:
    """Return the derivatives of tau dx/dt by the drive, by the knee and by the compression."""
    inverse = 1 / (abs(state) + float(DARK) * knee + 1e-9)
    return 1 - knee * inverse, -drive * abs(state) * inverse * inverse, -state * abs(state)


@inlined
def local_share(share: np.float32, speed: np.float32) -> np.float32:
    """Return what turns tau dx/dt into a step, to second order. `share` does so at speed 1."""
    return share / (_ONE + _HALF * share * (speed - _ONE))


@inlined
def saturation_factor(state: np.float32, first: np.float32, second: np.float32) -> np.float32:
    """Return y / x."""
    return _ONE / np.sqrt(max(_ONE + abs(state) * (first + second * abs(state)), _LEAST_DIVISOR))


@inlined
def saturation_slopes(state: float, first: float, factor: float) -> tuple[float, float, float]:
    """Return the derivatives of y by x and by both terms, where y / x is `factor`."""
    cubed = factor * factor * factor
    by_first = -state * abs(state) * cubed / 2
    return (1 + first * abs(state) / 2) * cubed, by_first, by_first * abs(state)


@inlined
def shunt_shapes(net: np.float32) -> tuple[np.float32, np.float32]:
    """Return what each shunting term is multiplied by, and so the derivatives by those."""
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
                outputs[run] = states[run] * saturation_factor(
                    states[run], saturation, saturation_2
                )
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


class Prior(NamedTuple):
    """Where the fit of a parameter starts, how far neurons may differ in it, and its bounds."""

    start: float
    deviation: float
    low: float = -np.inf
    high: float = np.inf


class Parameter(NamedTuple):
    """Its place among a synapse's terms, and the `power` of a synapse's current that it is."""

    place: int
    power: float
    prior: Prior


class NonlinearTerm(NamedTuple):
    """One way in which synapses may be nonlinear.

    Attributes
    ----------
    effect : maps terms, (receptors, 6), to the factor by which they change each receptor
    sentence : says that change
    is_fitted : maps the receptors' signs to whether each can show the term
    """

    name: str
    parameters: tuple[Parameter, ...]
    effect: Callable[[Array], Array]
    sentence: str
    is_fitted: Callable[[Array], Array] = lambda signs: np.ones(len(signs), bool)

    def alone(self, terms: Array) -> Array:
        """Return `terms`, (..., 6), with all others switched off."""
        return terms * np.isin(np.arange(N_NONLINEAR_TERMS), [x.place for x in self.parameters])


def _under_load(terms: Array) -> Array:
    """Return (2, receptors), the factors on gain and on speed from a light load to a heavy one."""
    light, heavy = (
        small_signal(np.full(len(terms), x), terms, 0.0) for x in (LIGHT_LOAD, HEAVY_LOAD)
    )
    return np.divide(heavy, light)


def gain_under_load(terms: Array) -> Array:
    """Return (receptors,), the factor on the gain from a light load to a heavy one."""
    return _under_load(terms)[0]


def _gain_when_shunted(terms: Array) -> Array:
    near, above = shunt_shapes(TOP_CURRENT)
    return 1 + terms[:, SHUNTING:] @ [near / above, 1]


TERMS = (
    NonlinearTerm(
        "knee",
        (Parameter(KNEE, 1, Prior(0.02, 0.1, 1e-3, 5)),),
        lambda terms: 1 / _under_load(terms)[1],
        "Synapses are slow at small currents. Under load, tau changes by {}.",
        lambda signs: np.full(len(signs), signs.all()),
    ),
    NonlinearTerm(
        "compression",
        (Parameter(COMPRESSION, -1, Prior(0, 0.3, 0, 20)),),
        gain_under_load,
        "Synapses compress. Under load, gain and tau change by {}.",
    ),
    NonlinearTerm(
        "saturation",
        (
            Parameter(SATURATION, -1, Prior(0, 0.2, 0)),
            Parameter(SATURATION_2, -2, Prior(0, 0.05, 0)),
        ),
        gain_under_load,
        "Synapses saturate. Under load, their gain changes by {}.",
    ),
    NonlinearTerm(
        "shunting",
        (Parameter(SHUNTING, 0, Prior(0, 0.3)), Parameter(SHUNTING_2, 0, Prior(0, 0.15))),
        _gain_when_shunted,
        "Receptors do not simply add, as with conductances or a shunt. Inhibition of half a "
        "neuron's range changes its mean gain by {}.",
        # Excitation's share follows from the tuning curve.
        lambda signs: signs < 0,
    ),
)
