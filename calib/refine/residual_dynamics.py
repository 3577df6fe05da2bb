"""Fitting what a chip adds to a system's dynamics, from the runs observed so far."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, thinning
from calib.refine.observations import Observation
from calib.solve.correction import Correction
from calib.systems.base import System
from calib.systems.structure import jacobians

# Weights far from the final ones tell a little less about them, so each round fades the earlier.
_FADING = 0.6

# In standard errors.
_MARGIN = 0.7


class _Shrinkage(NamedTuple):
    """How firmly all terms are shrunk, and how large the nonlinear ones may be."""

    ridge: float
    nonlinear_size: float


_CANDIDATES = [
    _Shrinkage(ridge, size)
    for ridge in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)
    for size in (0.03, 0.2, 1.0)
]
# For a single episode, which leaves nothing to cross-validate on.
_CAUTIOUS = _Shrinkage(1e-4, 0.03)


def fit_residual_dynamics(
    system: System, correction: Correction, seen: list[Observation], lag: float
) -> Correction:
    """Return `correction` with the state and input terms that best explain all runs.

    Terms are shrunk by their expected sizes, as firmly as leaving out each episode in turn advises.
    """
    latest = max(run.round for run in seen)
    weights = [_FADING ** (latest - run.round) for run in seen]
    # Runs of one episode share their errors, so they are left out together.
    episodes = np.array([run.episode for run in seen])
    folds = np.where(np.unique(episodes)[:, None] == episodes, weights, 0)
    fold_grams = np.tensordot(folds, [run.gram for run in seen], 1)
    fold_moments = np.tensordot(folds, [run.moments for run in seen], 1)
    all_gram, all_moments = fold_grams.sum(0), fold_moments.sum(0)

    unit_ridge = np.dot(weights, [run.weight for run in seen]) / lag**2 * np.eye(all_gram.shape[1])
    expected = _expected_sizes(system, correction, lag)
    n_polynomials = len(correction.degrees)
    is_nonlinear = np.pad(correction.degrees.sum(1) > 1, (0, expected.shape[1] - n_polynomials))

    def solve(gram: Array, moments: Array, blocks: slice, shrinkage: _Shrinkage) -> Array:
        sizes = np.where(is_nonlinear, shrinkage.nonlinear_size * expected, expected)
        sizes = sizes.reshape(moments.shape)[blocks]
        scaled = sizes[:, :, None] * gram * sizes[:, None, :] + shrinkage.ridge * unit_ridge
        return sizes * np.linalg.solve(scaled, (sizes * moments[blocks])[..., None])[..., 0]

    def held_out_errors(shrinkage: _Shrinkage) -> Array:
        """Return each fold's squared error, less a constant, on a few of the blocks."""
        blocks = thinning(len(all_moments), 5)
        errors = []
        for gram, moments in zip(fold_grams, fold_moments):
            fit = solve(all_gram - gram, all_moments - moments, blocks, shrinkage)
            errors.append((fit * (fit @ gram[0] - 2 * moments[blocks])).sum())
        return np.array(errors)

    shrinkage = _CAUTIOUS if len(folds) == 1 else _choose(held_out_errors)
    fit = solve(all_gram, all_moments, slice(None), shrinkage).reshape(expected.shape)
    dimensions = correction.state_terms.shape[1]
    found = np.pad(fit.T, ((0, 0), (0, dimensions - system.n_states)))
    input_terms = found[n_polynomials:].reshape(2, -1, dimensions).transpose(0, 2, 1)
    return replace(correction, state_terms=found[:n_polynomials], input_terms=input_terms)


def _choose(held_out_errors: Callable[[_Shrinkage], Array]) -> _Shrinkage:
    """Return the shrinkage whose gain on held-out episodes is the most certain.

    Much of what an episode shows belongs to its own noise. So a gain counts only after a margin for
    its scatter over the episodes is taken off.
    """

    def pessimistic_error(shrinkage: _Shrinkage) -> float:
        errors = held_out_errors(shrinkage)
        return float(errors.mean() + _MARGIN * errors.std(ddof=1) / np.sqrt(len(errors)))

    return min(_CANDIDATES, key=pessimistic_error)


def _expected_sizes(system: System, correction: Correction, lag: float) -> Array:
    """Return (d, columns): how large each coefficient is likely to be, relative to the others.

    A chip misses the rate of change that it is asked for by a small share, whichever term asks for
    it. It also has an error of decoding, which the synapse turns into a rate of change.
    """
    radii = system.radii
    is_represented = np.isfinite(system.input_radii)
    input_ranges = np.where(is_represented, system.input_radii, 1)
    rng = np.random.default_rng(0)
    states = rng.uniform(-0.5, 0.5, (32, system.n_states)) * radii
    inputs = rng.uniform(-1, 1, (32, system.n_inputs)) * input_ranges
    by_state, by_input = (
        np.sqrt((part**2).mean(0)) / radii[:, None]
        for part in jacobians(system.state_derivative, states, inputs, radii, input_ranges)
    )
    by_value = np.hstack([by_state * radii, (by_input * input_ranges)[:, is_represented]])
    # Decoding error acts like a leak, and no term is ruled out altogether.
    by_value += np.eye(*by_value.shape) * 0.2 / lag + 0.1 * by_value.mean()

    # A polynomial takes the mean size of the values in it, and less the higher its degree.
    involves = correction.degrees > 0
    polynomials = (by_value @ involves.T) / np.maximum(involves.sum(1), 1)
    polynomials /= np.maximum(correction.degrees.sum(1), 1)
    polynomials[:, 0] = 0.1 / lag  # The constant.

    signals = np.hstack([np.where(is_represented, 0, by_input), np.diag(1 / radii)])
    signals += 0.1 * signals.max(0) + 1e-30
    return np.hstack([polynomials, signals, signals / system.rms_frequency])
