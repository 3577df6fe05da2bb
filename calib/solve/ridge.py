"""Ridge regression on several runs, with the ridge that leaving out each run in turn advises."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array

_RIDGES = np.geomspace(1e-5, 1e3, 9)
# Doubtful terms are tried at these shares of their likely size.
_DOUBTFUL_SHARES = (0.1, 1.0)
# For a single run, which leaves nothing to validate on.
_CAUTIOUS_RIDGE = 1e-2
# Much of what a run shows is its own noise. So a gain on held-out runs counts only after this many
# of its standard errors are taken off.
_MARGIN = 0.7
# Mixes of instruments that are weaker than this share of the strongest count as nothing.
_RANK = 1e-6


class Observed(NamedTuple):
    """The rows of one run: `terms`, (rows, terms), and `targets`, (rows, targets)."""

    terms: Array
    targets: Array


def instrumented(runs: Sequence[Observed], instruments: Sequence[Array]) -> list[Observed]:
    """Return the runs with only that part of their terms which the `instruments` explain.

    Terms that share their noise with the targets would bias a fit. Instruments, (rows, terms) for
    each run, follow the terms without that noise. This is the first of two-stage least squares.
    """
    stacked = np.vstack(instruments)
    sizes = np.linalg.norm(stacked, axis=0) + 1e-300
    mix = np.linalg.lstsq(stacked / sizes, np.vstack([run.terms for run in runs]), _RANK)[0]
    return [run._replace(terms=own / sizes @ mix) for run, own in zip(runs, instruments)]


def fit_ridge(runs: Sequence[Observed], weights: Array, sizes: Array, is_doubtful: Array) -> Array:
    """Return the coefficients, (terms, targets).

    Parameters
    ----------
    weights : (runs,) how much each run counts
    sizes : (terms,) how large each coefficient is likely to be, beside the others
    is_doubtful : (terms,) True for those that may be far smaller than that
    """
    grams = np.array([weight * run.terms.T @ run.terms for run, weight in zip(runs, weights)])
    moments = np.array([weight * run.terms.T @ run.targets for run, weight in zip(runs, weights)])
    all_gram, all_moments = grams.sum(0), moments.sum(0)
    unit = np.mean(np.diag(all_gram) * sizes**2)
    if not unit:
        return np.zeros_like(all_moments)

    def solve(gram: Array, moments: Array, ridge: float, share: float) -> Array:
        scales = np.where(is_doubtful, share * sizes, sizes)[:, None]
        scaled = scales * gram * scales.T + ridge * unit * np.eye(len(sizes))
        return scales * np.linalg.solve(scaled, scales * moments)

    def pessimistic_error(choice: tuple[float, float]) -> float:
        """Return the held-out squared error, less a constant."""
        fits = solve(all_gram - grams, all_moments - moments, *choice)
        errors = (fits * (grams @ fits - 2 * moments)).sum((1, 2))
        return float(errors.mean() + _MARGIN * errors.std(ddof=1) / np.sqrt(len(errors)))

    if len(runs) == 1:
        return solve(all_gram, all_moments, _CAUTIOUS_RIDGE, _DOUBTFUL_SHARES[0])
    choices = itertools.product(_RIDGES.tolist(), _DOUBTFUL_SHARES)
    return solve(all_gram, all_moments, *min(choices, key=pessimistic_error))
