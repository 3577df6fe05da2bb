"""Each neuron's tuning curve and dynamic response, once its receptors are known."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.crossbar.runs import Runs, spline_weights
from calib.model.dynamics import KNOTS, MAX_CURRENT, N_TERMS, MemoryTaus, history_terms

# Of the terms of `calib.model.dynamics`, these are fitted: the slope and its size, and the two
# memories of the current. Each has a weight at every second knot.
_TERMS = np.array([0, 1, 2, 3, 7, 10])
_FITTED_KNOTS = (KNOTS + 1) // 2
# Penalties, for each row, on the curve's bends, and on the terms' steps and sizes.
_BENDS = 3e-5
_STEPS = 1e-4
_SIZES = 1e-5


class Response(NamedTuple):
    """A curve (points,), the terms' weights (KNOTS, N_TERMS), and residuals (rows,).

    The residuals are those of a fit without the held-out rows: with the terms, and without.
    """

    curve: Array
    weights: Array
    residual: Array
    static_residual: Array


@compiled
def _regressors(currents: Array, terms: Array, points: int, each: int) -> Array:
    n_terms = terms.shape[1]
    rows = np.zeros((len(currents) // each + 3, points + _FITTED_KNOTS * n_terms))
    for t in range(len(currents)):
        position = max((currents[t] + 1) * (points - 1) / 2, 0.0)
        point = min(int(position), points - 2)
        coarse = min(max((currents[t] + 1) * (_FITTED_KNOTS - 1) / 2, 0.0), _FITTED_KNOTS - 1.001)
        knot = int(coarse)
        weights = spline_weights((t % each + 0.5) / each)
        for j in range(4):
            row = rows[t // each + j]
            weight = weights[j] / each
            row[point] += weight * (1 + point - position)
            row[point + 1] += weight * (position - point)
            for m in range(n_terms):
                column = points + knot * n_terms + m
                row[column] += weight * (1 + knot - coarse) * terms[t, m]
                row[column + n_terms] += weight * (coarse - knot) * terms[t, m]
    return rows[1:-2]


class ResponseFitter:
    """Fits neurons one by one. `is_held_out`, (rows,), marks the rows that check each fit."""

    def __init__(
        self, runs: Runs, time_unit: float, memory_taus: MemoryTaus, points: int, is_held_out: Array
    ) -> None:
        self._runs = runs
        self._step = runs.bin_width / time_unit
        self._memory_taus = memory_taus
        self._points = points
        self._is_held_out = is_held_out
        bends = np.diff(np.eye(points), 2, axis=0)
        steps = np.diff(np.eye(_FITTED_KNOTS), axis=0)
        per_term = _STEPS * steps.T @ steps + _SIZES * np.eye(_FITTED_KNOTS)
        self._penalty = runs.is_inner.sum() * block_diag(
            _BENDS * bends.T @ bends + 1e-10 * np.eye(points),
            np.kron(per_term, np.eye(len(_TERMS))),
        )
        positions = np.linspace(0, _FITTED_KNOTS - 1, KNOTS)[:, None]
        self._to_all_knots = np.maximum(1 - np.abs(positions - np.arange(_FITTED_KNOTS)), 0)

    def _terms(self, currents: Array, rest: float) -> Array:
        parts = []
        for part in np.split(currents, self._runs.starts[1:-1]):
            from_rest = np.append(rest, part).clip(-MAX_CURRENT, MAX_CURRENT)
            parts.append(history_terms(from_rest, self._step, self._memory_taus)[_TERMS, 1:].T)
        return np.ascontiguousarray(np.concatenate(parts))

    def fit(self, neuron: int, currents: Array, rest: float, trusted: Array) -> Response:
        """Return a neuron's response at its `currents`, (bins,), from the `trusted` rows."""
        points = self._points
        regressors = _regressors(
            currents, self._terms(currents, rest), points, self._runs.bins_per_row
        )
        measured = self._runs.rates[neuron]
        gram, moments = self._penalty.copy(), np.zeros(len(self._penalty))
        found = []
        for rows in (trusted & ~self._is_held_out, trusted & self._is_held_out):
            part = regressors[rows & self._runs.is_inner]
            gram += part.T @ part
            moments += measured[rows & self._runs.is_inner] @ part
            found.append(np.linalg.solve(gram, moments))
        checked, whole = found
        weights = np.zeros((KNOTS, N_TERMS))
        weights[:, _TERMS] = self._to_all_knots @ whole[points:].reshape(_FITTED_KNOTS, -1)
        residual = measured - regressors @ checked
        static_residual = measured - regressors[:, :points] @ checked[:points]
        return Response(whole[:points], weights, residual, static_residual)
