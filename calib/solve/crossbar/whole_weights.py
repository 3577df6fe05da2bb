"""One neuron's weights: a bounded ridge regression, pruned to the chip's limits, and rounded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from calib.base.arrays import Array, rank_in_class
from calib.base.jit import compiled
from calib.solve.crossbar.bounded_ridge import bounded_ridge
from calib.solve.crossbar.ladder import Ladder, nearest_weight

# Pruning keeps this many times what a limit allows, in turn, and solves again each time. Sources
# that are alike share their weight, so one large cut would drop all of them.
_PRUNING_STAGES = (2.0, 1.5, 1.25, 1.1, 1.0)


class Problem(NamedTuple):
    """The effective weights w minimise |design w - target|^2 + |noise w|^2.

    Attributes
    ----------
    design : (rows, columns)
    noise, receptors : (columns,); a column with no noise gets no weight
    """

    design: Array
    target: Array
    noise: Array
    receptors: Array

    def cost(self, weights: Array) -> float:
        """Return the root of that sum."""
        missed = self.target - self.design @ weights
        return float(np.hypot(np.linalg.norm(missed), np.linalg.norm(self.noise * weights)))


class Quota(NamedTuple):
    """No more than `most` columns of any one of the `classes`, (columns,), may have a weight."""

    classes: Array
    most: int


class Exact(NamedTuple):
    """Weights, (columns,), before rounding; the residual; and the cost before any pruning."""

    weights: Array
    residual: Array
    unpruned_cost: float


class Whole(NamedTuple):
    """For each connection: its column, its code, its effective weight, and its slot."""

    columns: Array
    weights: Array
    effective: Array
    slots: Array


def exact_weights(
    problem: Problem, ladder: Ladder, quotas: Sequence[Quota], start: Array | None = None
) -> Exact:
    """Return the best weights within the quotas. `start` is the residual of a like problem."""
    design, target, noise, receptors = problem
    high = ladder.values[receptors, -1]
    low = -high * ladder.is_signed[receptors]

    def solve(columns: Array, start: Array) -> tuple[Array, Array]:
        size, weights = noise[columns], np.zeros(len(noise))
        scaled = np.ascontiguousarray(design[:, columns].T / size[:, None])
        found, residual = bounded_ridge(
            scaled, target, low[columns] * size, high[columns] * size, start
        )
        weights[columns] = found / size
        return weights, residual

    columns = np.flatnonzero(noise > 0)
    weights, residual = solve(columns, np.zeros(len(target)) if start is None else start)
    unpruned = Exact(weights, residual, problem.cost(weights))
    for stage in _PRUNING_STAGES:
        kept = columns[np.argsort(-np.abs(weights * noise)[columns], kind="stable")]
        for classes, most in quotas:
            kept = kept[rank_in_class(classes[kept]) < round(stage * most)]
        if np.count_nonzero(weights[kept]) < np.count_nonzero(weights):
            columns = kept
            weights, residual = solve(columns, residual)
    return unpruned._replace(weights=weights)


@compiled
def _rounded(
    exact: Array, factor: Array, ladder: Ladder, receptors: Array, scales: Array
) -> tuple[Array, Array]:
    """Return codes, and their effective weights with the `scales` of their slots.

    The last weight is rounded first. Those not yet rounded make up for each error, as best they
    can. `factor` is the upper Cholesky factor of the cost's Hessian; this is Babai's nearest plane.
    """
    whole, effective = np.zeros(len(exact), np.int32), exact.copy()
    for k in range(len(exact) - 1, -1, -1):
        made_up = factor[k, k:] @ (exact[k:] - effective[k:]) / factor[k, k]
        whole[k], value = nearest_weight(ladder, receptors[k], (exact[k] + made_up) / scales[k])
        effective[k] = value * scales[k]
    return whole, effective


def whole_weights(problem: Problem, exact: Array, ladder: Ladder, slot_factors: Array) -> Whole:
    """Return `exact` weights rounded. `slot_factors` is empty on a chip without slots."""
    # The coarsest weights are rounded first, so that finer ones can make up for them.
    columns = np.flatnonzero(exact)
    columns = columns[np.argsort(problem.noise[columns], kind="stable")]
    slots, scales = np.arange(len(columns)), np.ones(len(columns))
    if len(slot_factors):  # The strongest slots get the largest weights.
        by_strength = np.argsort(-slot_factors, kind="stable")
        slots = by_strength[np.argsort(np.argsort(-np.abs(exact[columns]), kind="stable"))]
        scales = slot_factors[slots]
    kept, receptors = problem.design[:, columns], problem.receptors[columns]
    hessian = kept.T @ kept + np.diag(problem.noise[columns] ** 2)
    factor = np.ascontiguousarray(
        cholesky(hessian, check_finite=False) if len(columns) else hessian
    )
    weights, effective = _rounded(exact[columns], factor, ladder, receptors, scales)
    return Whole._make(x[weights != 0] for x in (columns, weights, effective, slots))
