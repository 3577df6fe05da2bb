"""Nonlinear least squares with priors and bounds, for many small problems at once.

This is the method of Levenberg and Marquardt. Each problem leaves the batch as it converges.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from calib.base.arrays import Array

# The damping starts here. A step that fails raises it by this factor, to no less than the third.
_FIRST_DAMPING, _RAISE, _LEAST_RAISED = 1e-6, 30.0, 1e-3
# A problem is given up at this damping.
_MOST_DAMPING = 100.0

Details = TypeVar("Details")


class Priors(NamedTuple):
    """A normal prior and bounds for each parameter."""

    means: Array
    deviations: Array
    low: Array
    high: Array

    @classmethod
    def about_zero(cls, deviations: Array, bounds: Array | float = np.inf) -> "Priors":
        """Return priors of mean 0, within +-`bounds`."""
        zeros = np.zeros(len(deviations))
        return cls(zeros, deviations, zeros - bounds, zeros + bounds)


class Quadratic(NamedTuple):
    """Chi-squared after a step: `cost` - 2 `gradient` @ step + step @ `matrix` @ step."""

    cost: Array
    gradient: Array
    matrix: Array


class Minimum(NamedTuple):
    """Arrays have a row for each problem. `near` includes the priors, and `step` was not taken."""

    parameters: Array
    near: Quadratic
    step: Array
    has_converged: Array


def minimise(
    linearise: Callable[[Array, Array], Quadratic],
    start: Array,
    max_steps: int,
    is_negligible: Callable[[Array, Quadratic], Array],
    priors: Priors | None = None,
    longest: Array | float = np.inf,
) -> Minimum:
    """Return the parameters of least cost, from `start`, (problems, parameters).

    Parameters
    ----------
    linearise : is given the parameters of some problems, and the numbers of those
    is_negligible : is given their next steps and their costs, and says which have converged
    longest : the most by which a step changes each parameter
    """
    priors = priors or Priors.about_zero(np.full(start.shape[1], np.inf))
    precisions = priors.deviations**-2.0

    def with_priors(values: Array, rows: Array) -> Quadratic:
        (cost, gradient, matrix), moved = linearise(values, rows), values - priors.means
        # Where a model overflows, it is worse than any other, and says nothing of the next step.
        is_lost = ~np.isfinite(cost + gradient.sum(1) + matrix.sum((1, 2)))
        cost = np.where(is_lost, np.inf, cost + moved**2 @ precisions)
        gradient[is_lost] = matrix[is_lost] = 0
        return Quadratic(cost, gradient - precisions * moved, matrix + np.diag(precisions))

    parameters, rows = start.copy(), np.arange(len(start))
    near, last = with_priors(parameters, rows), np.zeros(start.shape)
    damping, taken = np.full(len(rows), _FIRST_DAMPING), np.zeros(len(rows), int)
    has_converged = np.zeros(len(rows), bool)
    while True:
        own, values = Quadratic._make(x[rows] for x in near), parameters[rows]
        step = last[rows] = _steps(own, damping[rows], priors.low - values, priors.high - values)
        is_small = is_negligible(step, own)
        has_converged[rows] = is_small & (damping[rows] < 1) & np.isfinite(own.cost)
        goes_on = ~is_small & (taken[rows] < max_steps) & (damping[rows] < _MOST_DAMPING)
        if not goes_on.any():
            return Minimum(parameters, near, last, has_converged)
        rows, step = rows[goes_on], step[goes_on]
        tried = parameters[rows] + step / np.abs(step / longest).max(1, initial=1)[:, None]
        trial = with_priors(tried, rows)
        is_better = trial.cost < near.cost[rows]
        for kept, new in zip((parameters, *near), (tried, *trial)):
            kept[rows[is_better]] = new[is_better]
        taken[rows] += is_better
        raised = np.maximum(_RAISE * damping[rows], _LEAST_RAISED)
        damping[rows] = np.where(is_better, np.maximum(damping[rows] / 10, 1e-10), raised)


def minimise_one(
    linearise: Callable[[Array], tuple[Quadratic, Details]],
    start: Array,
    max_steps: int,
    is_negligible: Callable[[Array, Quadratic], Array],
    priors: Priors,
    longest: Array | float,
) -> tuple[Minimum, Details]:
    """Do the same for one problem. Also return what else `linearise` gave at the minimum."""
    details = {}

    def as_batch(values: Array, _: Array) -> Quadratic:
        near, details[values.tobytes()] = linearise(values[0])
        return Quadratic._make(np.array([x]) for x in near)

    found = minimise(as_batch, start[None], max_steps, is_negligible, priors, longest)
    return found, details[found.parameters.tobytes()]


def falls_less_than(fall: float, share: float = 0.0) -> Callable[[Array, Quadratic], Array]:
    """Return the test that a step promises no more than this `fall`, plus a share of the cost."""
    return lambda step, near: (
        ~((step * near.gradient).sum(1) > fall + share * np.nan_to_num(near.cost))
    )


def _balanced(matrices: Array, damping: Array | float) -> tuple[Array, Array]:
    """Return damped matrices with a diagonal of about 1, and the scales that give them that."""
    scales = 1 / np.sqrt(np.einsum("nii->ni", matrices) + 1e-300)
    ridge = np.reshape(damping, (-1, 1, 1)) * np.eye(matrices.shape[1])
    return scales[:, :, None] * matrices * scales[:, None] + ridge, scales


def _steps(near: Quadratic, damping: Array, low: Array, high: Array) -> Array:
    matrices, scales = _balanced(near.matrix, damping)
    gradients = scales * near.gradient
    steps = scales * np.linalg.solve(matrices, gradients[..., None])[..., 0]
    for k in np.flatnonzero(((steps < low) | (steps > high)).any(1)):
        room = low[k] / scales[k], high[k] / scales[k]
        steps[k] = scales[k] * bounded_step(matrices[k], gradients[k], *room)
    return steps


def covariances(near: Quadratic) -> Array:
    """Return (problems, parameters, parameters), at a minimum."""
    matrices, scales = _balanced(near.matrix, 1e-12)
    return scales[:, :, None] * np.linalg.inv(matrices) * scales[:, None]


def bounded_step(precision: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Return Newton's step, with the unknowns that would cross a bound held at it."""
    step = np.linalg.solve(precision, gradient)
    is_held = np.zeros(len(step), bool)
    while (crosses := (step < low) | (step > high)).any():
        is_held |= crosses
        step = step.clip(low, high)
        pull = (gradient - precision[:, is_held] @ step[is_held])[~is_held]
        step[~is_held] = np.linalg.solve(precision[np.ix_(~is_held, ~is_held)], pull)
    return step
