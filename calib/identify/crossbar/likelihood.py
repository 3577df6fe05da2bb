"""The normal equations of the fit of a neuron's rate."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled


class Likelihood(NamedTuple):
    """Chi-squared near some unknowns: `misfit` - 2 `gradient` @ step + step @ `gram` @ step."""

    misfit: float
    gradient: Array
    gram: Array


def likelihood(
    jacobian: Array,
    residual: Array,
    weights: Array,
    feeds: int,
    first_rows: Array,
    to_amounts: Array,
) -> Likelihood:
    """Return the weighted sum of squares of the `residual`, (rows,), to second order.

    The Jacobian's columns `feeds` and `feeds` + 1 are by the amounts of a run's two feeds. They are
    turned into those by the last unknowns, which follow all the others.

    Parameters
    ----------
    first_rows : (runs + 1,) of each run
    to_amounts : (runs, 2, last unknowns) what each of those adds to a feed
    """
    direct, by_feeds = _products(jacobian, residual, weights, feeds, first_rows)
    gram, gradient = direct[:-1, :-1], direct[:-1, -1]
    if count := to_amounts.shape[2]:
        spread = to_amounts.reshape(-1, count).T
        mixed = spread @ by_feeds[:, :, :-2].reshape(-1, len(direct))
        among = spread @ (by_feeds[:, :, -2:] @ to_amounts).reshape(-1, count)
        gram = np.vstack([np.hstack([gram, mixed[:, :-1].T]), np.hstack([mixed[:, :-1], among])])
        gradient = np.append(gradient, mixed[:, -1])
    # The Jacobian has single precision, so it says nothing of directions weaker than this.
    return Likelihood(direct[-1, -1], gradient, gram + np.diag(1e-6 * gram.diagonal()))


@compiled
def _products(
    jacobian: Array, residual: Array, weights: Array, feeds: int, first_rows: Array
) -> tuple[Array, Array]:
    """Return the Gram matrix of the other columns and the residual, and the feeds' products.

    Those are (runs, 2, columns + 1): with the other columns, the residual, and the two feeds.
    """
    n_runs, n_direct = len(first_rows) - 1, jacobian.shape[1] - 2
    # Summed in single precision, the Gram matrix would not always be positive definite.
    scaled, by_feeds = np.empty((len(jacobian), n_direct + 1)), np.zeros((n_runs, 2, n_direct + 3))
    for run in range(n_runs):
        for row in range(first_rows[run], first_rows[run + 1]):
            root = np.sqrt(weights[row])
            own, given, later = scaled[row], jacobian[row], jacobian[row, 2:]
            for j in range(n_direct):
                own[j] = root * (given[j] if j < feeds else later[j])
            own[n_direct] = root * residual[row]
            for feed in range(2):
                size, sums = root * given[feeds + feed], by_feeds[run, feed]
                for j in range(n_direct + 1):
                    sums[j] += size * own[j]
                sums[n_direct + 1] += size * root * given[feeds]
                sums[n_direct + 2] += size * root * given[feeds + 1]
    return scaled.T @ scaled, by_feeds
