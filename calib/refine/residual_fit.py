"""Fitting what the chip adds to a network's dynamics, and its model does not.

The decoded values' noise is on both sides of that regression, and would bias it. So the model's
runs serve as instrumental variables, by two-stage least squares.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from calib.base.arrays import Array
from calib.solve.residuals import Part
from calib.solve.trials import ModelResidual, TrialRun, Trials

# A term of higher degree is expected to be smaller by this factor for each degree.
_PER_DEGREE = 0.35
# The gain of the inputs may rest on a few connections, so its error is this many times larger.
_INPUT_SIZE = 3.0
# Leaving out each run in turn chooses among these. Of equally good ones, the first is taken.
_RIDGES = np.geomspace(1e3, 1e-5, 9)
# Mixes of instruments that are weaker than this share of the strongest count as nothing.
_RANK = 1e-6


def fit_residual(trials: Trials, pairs: Sequence[tuple[TrialRun, TrialRun]]) -> ModelResidual:
    """Return what explains the differences in pairs of runs, of the chip and of the model."""
    smoother = trials.smoother
    start = np.mean([chip.start - model.start for chip, model in pairs], 0)

    def fit(part: Part) -> Array:
        designs, instruments, targets = [], [], []
        for chip, model in pairs:
            is_farther = np.abs(chip.values) > np.abs(model.values)
            farther = np.where(is_farther, chip.values, model.values)
            jacobians = trials.jacobians_along(chip.trial.ideal, part)
            weighing = smoother.weighing(farther, part, jacobians)
            terms = partial(smoother.terms, input_forcing=chip.trial.input_forcing, part=part)
            designs.append(weighing.regressors(terms(chip.values)))
            instruments.append(weighing.regressors(terms(model.values)))
            added = (chip.added - model.added)[:, part.own]
            added[0] += (chip.start - model.start - start)[part.own] / trials.dt
            targets.append(weighing.targets(added))
        sizes = _likely_sizes(part, smoother.lag)
        scales = sizes.repeat(designs[0].shape[1] // len(sizes))
        explained = [rows * scales for rows in _instrumented(designs, instruments)]
        return (scales[:, None] * cross_validated_ridge(explained, targets)).reshape(len(sizes), -1)

    return ModelResidual([fit(part) for part in trials.parts], start)


def _likely_sizes(part: Part, lag: float) -> Array:
    """Return (terms,), how large each coefficient of `Smoother.terms` is likely to be."""
    polynomials = _PER_DEGREE ** np.maximum(part.degrees.sum(1) - 1, 0) / lag
    return np.append(polynomials, np.repeat([_INPUT_SIZE, lag], len(part.own)))


def _instrumented(designs: list[Array], instruments: list[Array]) -> list[Array]:
    """Return that part of each run's design which its instruments explain."""
    stacked = np.vstack(instruments)
    sizes = np.linalg.norm(stacked, axis=0) + 1e-300
    mix = np.linalg.lstsq(stacked / sizes, np.vstack(designs), _RANK)[0]
    return [own / sizes @ mix for own in instruments]


def cross_validated_ridge(designs: Sequence[Array], targets: Sequence[Array]) -> Array:
    """Return (terms, targets), with the ridge that does best on each run if that is left out."""
    grams = np.array([design.T @ design for design in designs])
    moments = np.array([design.T @ own for design, own in zip(designs, targets)])
    gram, moment = grams.sum(0), moments.sum(0)
    unit = (np.diag(gram).mean() + 1e-300) * np.eye(len(gram))

    def held_out_error(ridge: float) -> float:
        """Return its square, less a constant."""
        fits = np.linalg.solve(gram - grams + ridge * unit, moment - moments)
        return float((fits * (grams @ fits - 2 * moments)).sum())

    return np.linalg.solve(gram + min(_RIDGES, key=held_out_error) * unit, moment)
