"""Standard errors of the reported quantities, from the covariance of a fit."""

import numpy as np

from calib.base.arrays import Array
from calib.model.synapses import MAX_ORDER
from calib.theory import series


def standard_errors(parameters: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Return the errors of the coefficients (n, 5), the gain (n,) and the lag (n,).

    Parameters
    ----------
    parameters : (n, 6): the coefficients of polynomial / gain, then the delay
    covariance : (n, 6, 6)
    """
    polynomial = parameters[:, :-1]
    size = MAX_ORDER + 1
    # The Jacobian's rows are the coefficients, the gain and the lag. Its last column is the delay.
    gain_row, lag_row = size, size + 1
    jacobian = np.zeros((len(parameters), size + 2, size + 1))
    advance = series.advance(parameters[:, -1], MAX_ORDER)
    for j in range(size):
        jacobian[:, j:size, j] = advance[:, : size - j]
    jacobian[:, 1:size, -1] = series.multiply(polynomial, advance, MAX_ORDER - 1)
    gain = 1 / polynomial[:, 0]
    jacobian[:, gain_row, 0] = -(gain**2)
    jacobian[:, lag_row, 0] = -polynomial[:, 1] * gain**2
    jacobian[:, lag_row, 1] = gain
    jacobian[:, lag_row, -1] = 1
    errors = np.sqrt(np.abs(((jacobian @ covariance) * jacobian).sum(-1)))
    return errors[:, :size], errors[:, gain_row], errors[:, lag_row]
