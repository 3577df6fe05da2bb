"""A crossbar synapse's second pole: a faster lowpass before the first.

With the lag L = tau + fast_tau, a linear synapse is

    1 / (1 + L s + p L^2 s^2),   p = tau fast_tau / L^2

So the parameter p is 0 for one pole, and a quarter for an alpha function.
The derivatives take the first pole to be linear.
"""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import inlined
from calib.model.prior import Prior

NAME = "second pole"
PRIOR = Prior(0.05, 0.1, 0, 0.25)


def parameter_of(taus: Array, fast_taus: Array) -> Array:
    """Return p for these time constants."""
    return taus * fast_taus / (taus + fast_taus) ** 2


def coefficient_of(lags: Array, parameters: Array) -> Array:
    """Return c2 / c0, which multiplies s^2."""
    return parameters * lags**2


@inlined
def split_lag(lag: float, parameter: float) -> tuple[float, float]:
    """Return tau and fast_tau."""
    fast_tau = lag * (1 - np.sqrt(max(1 - 4 * parameter, 0))) / 2
    return lag - fast_tau, fast_tau


@inlined
def second_pole_slopes(
    lag: float, fast_tau: float, slope: float, bend: float
) -> tuple[float, float]:
    """Return the derivative of tau dx/dt by p, and what the pole adds to that of x by log L.

    `slope` and `bend` are the first two time derivatives of x, through the faster lowpass.
    """
    return -lag * lag * bend, -fast_tau * slope
