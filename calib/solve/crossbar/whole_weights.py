"""One neuron's weights: a bounded ridge regression, pruned to the fan-in, and rounded."""

import numpy as np
from scipy.linalg import cholesky

from calib.base.arrays import Array
from calib.base.jit import compiled

_MAX_NEWTON_STEPS = 100
_MAX_SHORTENINGS = 12
# Keeps a Hessian positive definite, whatever its rounding.
_ROUNDING = 1e-5
# Pruning keeps this many times the fan-in, in turn, and solves again each time.
_PRUNING_STAGES = (1.6, 1.0)
# Without a limit, a neuron keeps no more connections than this.
_MAX_CONNECTIONS = 384
_SWEEPS = 4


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


@compiled
def _round_in_turn(exact: Array, factor: Array, low: Array, high: Array) -> Array:
    """Round the last weight first. Those not yet rounded make up for each error, as best they can.

    `factor` is the upper Cholesky factor of the cost's Hessian; this is Babai's nearest plane.
    """
    whole = exact.copy()
    for k in range(len(exact) - 1, -1, -1):
        made_up = (
            factor[k, k + 1 :] @ (exact[k + 1 :] - whole[k + 1 :]) if k + 1 < len(exact) else 0.0
        )
        whole[k] = min(max(np.rint(exact[k] + made_up / factor[k, k]), low[k]), high[k])
    return whole


@compiled
def _improve(whole: Array, hessian: Array, gradient: Array, low: Array, high: Array) -> None:
    """Move single weights by one step, while that lowers the cost."""
    for _ in range(_SWEEPS):
        for k in range(len(whole)):
            step = min(
                max(np.rint(-gradient[k] / hessian[k, k]), low[k] - whole[k]), high[k] - whole[k]
            )
            if step:
                whole[k] += step
                gradient += step * hessian[k]


def whole_weights(
    design: Array, target: Array, noise: Array, low: Array, high: Array, fan_in: int | None
) -> tuple[Array, Array, Array]:
    """Return the columns that get a weight, those weights, and four figures of what limited them.

    The weights minimise |design w - target|^2 + |noise w|^2. The figures are the root of that cost
    before pruning, after it and after rounding, and the share of the weights that are at the top.
    """
    columns = np.flatnonzero(noise > 0)

    def solve(start: Array) -> tuple[Array, Array, float]:
        size = noise[columns]
        scaled = np.ascontiguousarray(design[:, columns].T / size[:, None])
        found, residual = bounded_ridge(
            scaled, target, low[columns] * size, high[columns] * size, start
        )
        return (
            found,
            residual,
            np.hypot(np.linalg.norm(target - found @ scaled), np.linalg.norm(found)),
        )

    sizes, residual, unpruned = solve(np.zeros(len(target)))
    pruned = unpruned
    for stage in _PRUNING_STAGES:
        most = round(stage * min(fan_in or _MAX_CONNECTIONS, _MAX_CONNECTIONS))
        if np.count_nonzero(sizes) > most or (stage == 1 and len(columns) > most):
            columns = columns[np.argsort(-np.abs(sizes), kind="stable")[:most]]
            sizes, residual, pruned = solve(residual)
    # The coarsest weights are rounded first, so that finer ones can make up for them.
    order = np.argsort(noise[columns] * (sizes != 0), kind="stable")[np.count_nonzero(sizes == 0) :]
    columns = columns[order]
    exact = sizes[order] / noise[columns]
    kept, bounds = design[:, columns], (low[columns], high[columns])
    hessian = kept.T @ kept + np.diag(noise[columns] ** 2)
    whole = (
        _round_in_turn(exact, np.ascontiguousarray(cholesky(hessian, check_finite=False)), *bounds)
        if len(exact)
        else exact
    )
    _improve(whole, hessian, hessian @ whole - target @ kept, *bounds)
    rounded = np.hypot(
        np.linalg.norm(target - kept @ whole), np.linalg.norm(noise[columns] * whole)
    )
    at_top = np.mean(np.abs(whole) == bounds[1]) if len(whole) else 0.0
    return (
        columns[whole != 0],
        whole[whole != 0].astype(np.int32),
        np.array([unpruned, pruned, rounded, at_top]),
    )
