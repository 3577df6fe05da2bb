"""Standard errors of the reported quantities, from the covariance of a fit."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.synapses import MAX_ORDER
from calib.theory import series

# A fit whose gain or lag is less certain than this is "noisy".
MAX_RELATIVE_ERROR = 0.1


def standard_errors(parameters: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Return the errors of the coefficients (n, 5), the gain (n,) and the lag (n,).

    Parameters
    ----------
    parameters : (n, 6): the coefficients of polynomial / gain, then the delay
    covariance : (n, 6, 6)
    """
    polynomial, size = parameters[:, :-1], MAX_ORDER + 1
    shift = series.advance(parameters[:, -1], MAX_ORDER)
    jacobian = np.zeros((len(parameters), size + 2, size + 1))
    for j in range(size):
        jacobian[:, j:size, j] = shift[:, : size - j]
    jacobian[:, 1:size, size] = series.multiply(polynomial, shift, MAX_ORDER - 1)
    gain = 1 / polynomial[:, 0]
    jacobian[:, size, 0] = -(gain**2)
    jacobian[:, size + 1, 0] = -polynomial[:, 1] * gain**2
    jacobian[:, size + 1, 1] = gain
    jacobian[:, size + 1, size] = 1
    errors = np.sqrt(np.abs(((jacobian @ covariance) * jacobian).sum(-1)))
    return errors[:, :size], errors[:, size], errors[:, size + 1]
