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

A term's equation, derivatives, priors and name are all in this file. Its functions take `terms`,
(6, synapses), and the number k of one synapse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import inlined
from calib.model.prior import Prior

# The places of a synapse's parameters, by the equation that they are in.
IN_INFLOW = KNEE, COMPRESSION = 0, 1
IN_OUTPUT = SATURATION, SATURATION_2 = 2, 3
IN_SUM = SHUNTING, SHUNTING_2 = 4, 5
N_NONLINEAR_TERMS = len(IN_INFLOW + IN_OUTPUT + IN_SUM)
# A dark current of a twentieth of the knee lets a synapse start from rest.
_DARK = np.float32(1.05)
# No divisor falls below this, however far a fit is extrapolated.
_LEAST_DIVISOR = np.float32(0.25)
_ONSET, _ONSET_WIDTH = np.float32(-0.55), np.float32(0.1)
_ZERO, _HALF, _ONE, _TINY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-12)


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """`terms` is (n, receptors, 6): the knee, the compression, the saturation and the shunting."""

    terms: Array


@inlined
def inflow_and_speed(state: float, drive: float, terms: Array, k: int) -> tuple:
    """Return tau dx/dt, and how fast it falls with x: 1 for a linear synapse."""
    size, knee, compression = abs(state), terms[KNEE, k], terms[COMPRESSION, k]
    inverse = _ONE / (size + _DARK * knee + _TINY)
    inflow = drive * (_ONE - knee * inverse) - state * (_ONE + compression * size)
    speed = _ONE + (compression + compression) * size - abs(drive) * knee * inverse * inverse
    return inflow, max(speed, _ZERO)


@inlined
def inflow_slopes(state: float, drive: float, terms: Array, k: int) -> tuple[float, tuple]:
    """Return the derivatives of tau dx/dt by the drive, and by those `IN_INFLOW`."""
    size, knee = abs(state), terms[KNEE, k]
    inverse = 1 / (size + _DARK * knee + _TINY)
    return 1 - knee * inverse, (-drive * size * inverse * inverse, -state * size)


@inlined
def local_share(share: np.float32, speed: np.float32) -> np.float32:
    """Return what turns tau dx/dt into a step, to second order. `share` does so at speed 1."""
    return share / (_ONE + _HALF * share * (speed - _ONE))


@inlined
def output_factor(state: float, terms: Array, k: int) -> float:
    """Return y / x."""
    size, first, second = abs(state), terms[SATURATION, k], terms[SATURATION_2, k]
    return _ONE / np.sqrt(max(_ONE + size * (first + second * size), _LEAST_DIVISOR))


@inlined
def output_slopes(state: float, factor: float, terms: Array, k: int) -> tuple[float, tuple]:
    """Return the derivatives of y by x, and by those `IN_OUTPUT`, where y / x is `factor`."""
    size, cubed = abs(state), factor * factor * factor
    by_first = -state * size * cubed / 2
    return (1 + terms[SATURATION, k] * size / 2) * cubed, (by_first, by_first * size)


@inlined
def shunt_shapes(net: np.float32) -> tuple[np.float32, np.float32]:
    """Return the derivatives of the current by those `IN_SUM`, for each unit of |y|."""
    above = max(net - _ONSET, _ZERO)
    return above / (above + _ONSET_WIDTH), above


@inlined
def shunt_sizes(output: float, terms: Array, k: int) -> tuple[float, float]:
    """Return what one synapse adds to the sums that `shunted` takes."""
    return terms[SHUNTING, k] * abs(output), terms[SHUNTING_2, k] * abs(output)


@inlined
def sum_slopes(output: float, near: float, above: float, terms: Array, k: int) -> tuple:
    """Return the derivatives of the shunted current by |y|, and by those `IN_SUM`.

    `near` and `above` are the `shunt_shapes`.
    """
    by_size = terms[SHUNTING, k] * near + terms[SHUNTING_2, k] * above
    return by_size, (near * abs(output), above * abs(output))


@inlined
def shunted(
    net: np.float32, adapted: np.float32, first: np.float32, second: np.float32
) -> tuple[np.float32, np.float32]:
    """Return the current and its slope, given the sums of |y| times each shunting term."""
    near, above = shunt_shapes(net - adapted)
    second = max(second, _LEAST_DIVISOR - _ONE)
    rise = first * (_ONE - near) * (_ONE - near) / _ONSET_WIDTH + second
    return net + first * near + second * above, _ONE + (rise if above > 0 else _ZERO)


class Parameter(NamedTuple):
    """Its place among a synapse's terms, and the `power` of a synapse's current that it is."""

    place: int
    power: float
    prior: Prior


class NonlinearTerm(NamedTuple):
    """One way in which synapses may be nonlinear.

    Attributes
    ----------
    effect : what shows its size: "tau" or "gain" under load, or the gain when "inhibited"
    sentence : says that change
    is_fitted : maps the receptors' signs to whether each can show the term
    """

    name: str
    parameters: tuple[Parameter, ...]
    effect: str
    sentence: str
    is_fitted: Callable[[Array], Array] = lambda signs: np.ones(len(signs), bool)

    def alone(self, terms: Array) -> Array:
        """Return `terms`, (..., 6), with all others switched off."""
        return terms * np.isin(np.arange(N_NONLINEAR_TERMS), [x.place for x in self.parameters])


TERMS = (
    NonlinearTerm(
        "knee",
        (Parameter(KNEE, 1, Prior(0.02, 0.1, 1e-3, 5)),),
        "tau",
        "Synapses are slow at small currents. Under load, tau changes by {}.",
        lambda signs: np.full(len(signs), signs.all()),
    ),
    NonlinearTerm(
        "compression",
        (Parameter(COMPRESSION, -1, Prior(0, 0.3, 0, 20)),),
        "gain",
        "Synapses compress. Under load, gain and tau change by {}.",
    ),
    NonlinearTerm(
        "saturation",
        (
            Parameter(SATURATION, -1, Prior(0, 0.2, 0)),
            Parameter(SATURATION_2, -2, Prior(0, 0.05, 0)),
        ),
        "gain",
        "Synapses saturate. Under load, their gain changes by {}.",
    ),
    NonlinearTerm(
        "shunting",
        (Parameter(SHUNTING, 0, Prior(0, 0.3)), Parameter(SHUNTING_2, 0, Prior(0, 0.15))),
        "inhibited",
        "Receptors do not simply add, as with conductances or a shunt. Inhibition of half a "
        "neuron's range changes its mean gain by {}.",
        # Excitation's share follows from the tuning curve.
        lambda signs: signs < 0,
    ),
)
