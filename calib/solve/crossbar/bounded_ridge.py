"""Ridge regression with bounds on each weight, for problems with far more weights than rows."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled

_MAX_NEWTON_STEPS = 100
_MAX_SHORTENINGS = 12
# Keeps a Hessian positive definite, whatever its rounding.
_ROUNDING = 1e-5


@compiled
def _dual(
    columns: Array, target: Array, low: Array, high: Array, residual: Array
) -> tuple[float, Array]:
    """Return the value of the dual problem at a `residual`, and the weights that go with it."""
    pull = columns @ residual
    weights = np.minimum(np.maximum(pull, low), high)
    return residual @ (residual / 2 - target) + weights @ (pull - weights / 2), weights


@compiled
def bounded_ridge(
    columns: Array, target: Array, low: Array, high: Array, start: Array
) -> tuple[Array, Array]:
    """Return the w within bounds that minimises |w columns - target|^2 + |w|^2, and its residual.

    At the optimum, w is columns residual, clipped. Newton's method finds that residual, from
    `start`; it has far fewer entries than w.
    """
    # The Hessian only sets the direction of a step, so single precision is enough for it.
    rounded = columns.astype(np.float32)
    residual = start
    value, weights = _dual(columns, target, low, high, residual)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient = residual - target + weights @ columns
        if gradient @ gradient < 1e-6 * (residual @ residual + weights @ weights):
            break
        free = rounded[(weights > low) & (weights < high)] if residual.any() else rounded
        hessian = (free.T @ free).astype(np.float64)
        for k in range(len(target)):
            hessian[k, k] = (hessian[k, k] + 1) * (1 + _ROUNDING)
        step, last = np.linalg.solve(hessian, gradient), value
        for _ in range(_MAX_SHORTENINGS):
            tried = residual - step
            value, weights = _dual(columns, target, low, high, tried)
            if value < last:
                break
            step *= 0.4
        residual = tried
    return weights, residual
