"""Synapse models in the paper's polynomial form, H = 1 / sum_j c_j s^j."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.theory import series


def delayed_coefficients(polynomial: Array, delay: Array | float, order: int) -> Array:
    """Return c_0..c_order of exp(-delay s) / polynomial(s): its [0/order] Pade form."""
    return series.multiply(polynomial, series.advance(delay, order), order)


def stepped_lags(time_constants: Array, dt: float) -> Array:
    """Return dt / (1 - a), the lag of the discrete lowpass for each time constant that is not 0."""
    present = time_constants != 0
    return np.where(present, dt / -np.expm1(-dt / np.where(present, time_constants, 1)), 0)


def backward_difference(hertz: Array, dt: float) -> Array:
    """Return (1 - 1/z) / dt, which stands in for s in a stepped synapse."""
    return -np.expm1(-2j * np.pi * hertz * dt) / dt


def stepped_response(polynomials: Array, delays: Array, hertz: Array, dt: float) -> Array:
    """Return (n, frequencies): exp(-delay s) over a polynomial in the backward difference.

    Parameters
    ----------
    polynomials : (n, k + 1)
    delays : (n,) in seconds
    """
    powers = backward_difference(hertz, dt) ** np.arange(polynomials.shape[1])[:, None]
    return np.exp(-2j * np.pi * delays[:, None] * hertz) / (polynomials @ powers)


def sampled_coefficients(time_constants: Array, delay: Array, dt: float, order: int) -> Array:
    """Return the inverse of a stepped synapse of unit gain, in powers of (z - 1) / dt.

    Parameters
    ----------
    time_constants : (..., k) in seconds; zeros stand for absent poles
    delay : (...,) in seconds, of the continuous synapse

    Notes
    -----
    Each pole is a discrete lowpass (1 - a) / (z - a), which lags about half a step more than the
    continuous one. Holding the drive accounts for that in the slowest pole; in the others it is
    taken off the delay. This is exact for cascades of digital lowpasses with whole steps of delay.
    """
    lags = stepped_lags(time_constants, dt)
    shift = delay - (lags - time_constants)[..., 1:].sum(-1).real
    return series.multiply(
        series.from_time_constants(lags), series.advance(shift, order, dt), order
    )


def lowpass_coefficients(tau: float, dt: float | None = None) -> Array:
    """Return c_0, c_1 of a lowpass: in s or, with `dt`, of (1 - a) / (z - a) in z."""
    if dt is None:
        return np.array([1.0, tau])
    one_minus_a = -np.expm1(-dt / tau)
    return np.array([-np.exp(-dt / tau), 1.0]) / one_minus_a


@dataclass(frozen=True)
class SynapseModel:
    """gain * exp(-delay s) * box(pulse) * numerator(s) / prod_i (tau_i s + 1). Times are seconds.

    The box filter is (1 - exp(-pulse s)) / (pulse s), and `numerator` is lowest power first.
    """

    time_constants: tuple[float, ...] = ()
    pulse: float = 0.0
    delay: float = 0.0
    gain: float = 1.0
    numerator: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        for value in (*self.time_constants, self.pulse, self.delay):
            require_range("a time constant, pulse or delay", value, 0)
        if not self.gain or not self.numerator or not self.numerator[0]:
            raise InputError("a synapse must pass a steady drive: its gain at 0 Hz cannot be zero.")

    def response(self, s: Array) -> Array:
        """Return H(s), exactly."""
        s = np.asarray(s)
        box = np.sinc(self.pulse * s / (2j * np.pi)) * np.exp(-self.pulse * s / 2)
        poles = np.prod(1 + s[..., None] * np.array(self.time_constants), -1)
        return self.gain * np.exp(-self.delay * s) * box * polyval(s, self.numerator) / poles

    def coefficients(self, order: int) -> Array:
        """Return c_0..c_order, the [0/order] Pade form of H."""
        box = series.advance(-self.pulse, order) / np.arange(1, order + 2)
        zeros = series.multiply(box, self.gain * np.array(self.numerator), order)
        poles = series.from_time_constants(np.array(self.time_constants, float))
        return series.multiply(
            delayed_coefficients(poles, self.delay, order), series.reciprocal(zeros, order), order
        )

    def band(self, order: int, tolerance: float = 0.01) -> float:
        """Return the frequency, in Hz, up to which that form is within `tolerance` of H."""
        omega = np.geomspace(1e-3, 1e9, 2400)
        error = np.abs(
            self.response(1j * omega) * polyval(1j * omega, self.coefficients(order)) - 1
        )
        beyond = np.flatnonzero(error > tolerance)
        return float(omega[max(beyond[0] - 1, 0)] / (2 * np.pi)) if len(beyond) else np.inf
