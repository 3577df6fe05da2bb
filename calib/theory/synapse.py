"""Synapse models in the paper's polynomial form, H = 1 / sum_j c_j s^j."""

import numpy as np

from calib.theory import series
from devices.contract import Array


def delayed_coefficients(polynomial: Array, delay: Array | float, order: int) -> Array:
    """Return c_0..c_order of exp(-delay s) / polynomial(s): its [0/order] Pade form."""
    return series.multiply(polynomial, series.advance(delay, order), order)


def stepped_lags(time_constants: Array, dt: float) -> Array:
    """Return dt / (1 - a), the lag of the discrete lowpass for each time constant that is not 0."""
    present = time_constants != 0
    return np.where(present, dt / -np.expm1(-dt / np.where(present, time_constants, 1)), 0)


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
