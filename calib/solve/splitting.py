"""Choosing between one population for the whole state and several smaller ones."""

from collections.abc import Callable

import numpy as np

from calib.identify.results import Tuning
from calib.solve.layout import MIN_NEURONS_PER_DIMENSION, lay_out, sample_points
from calib.solve.population import Population
from calib.systems.base import Expansion, Groups
from devices.contract import Array

# Beyond this, one population has too few neurons for each direction to compete.
_MAX_JOINT = 5
_TRIAL_NEURONS, _TRIAL_POINTS = 192, 384


def choose_groups(
    expansion: Expansion,
    typical: Array,
    tuning: Tuning,
    usable: Array,
    lag: float,
    split: bool | None,
) -> Groups:
    """Return the groups asked for or, if `split` is None, those that decode the drive better.

    `typical`, (k + 1,), holds a typical synapse's coefficients.
    """
    size = sum(map(len, expansion.balls))
    joint, parts = (tuple(range(size)),), expansion.splits
    if split is not None or len(parts) == 1:
        return parts if split else joint
    count = int(usable.sum())
    if size > _MAX_JOINT or count < 4 * MIN_NEURONS_PER_DIMENSION * size:
        return parts
    drive = typical_drive(expansion, typical)
    # A trial on few neurons ranks the two well enough, and its error scales with their number.
    trial = np.zeros(len(usable), bool)
    trial[np.flatnonzero(usable)[:: 1 + (count - 1) // _TRIAL_NEURONS]] = True

    def error(groups: Groups) -> float:
        layout = lay_out(groups, expansion.balls, tuning, trial, tuning.scale)
        total = 0.0
        for index in range(len(groups)):
            part = Population(layout, index, expansion.balls, tuning, lag, _TRIAL_POINTS)
            total += part.solver.factorize().expected_error(part.share(drive, part.own))
        return total * trial.sum() / count + cross_terms(drive, groups, expansion.balls) ** 2

    return min((parts, joint), key=error)


def typical_drive(expansion: Expansion, coefficients: Array) -> Callable[[Array], Array]:
    """Return the recurrent drive that a synapse with these coefficients needs."""
    return lambda points: np.einsum("k,pkd->pd", coefficients, expansion.derivatives(points))


def cross_terms(drive: Callable[[Array], Array], groups: Groups, balls: Groups) -> float:
    """Return the RMS of what a sum over `groups` cannot hold of `drive`."""
    points = sample_points(tuple(sorted(sum(groups, ()))), balls, 256)
    rest = drive(points) + (len(groups) - 1) * drive(0 * points[:1])
    for group in groups:
        rest -= drive(points * np.isin(np.arange(points.shape[1]), group))
    return float(np.sqrt((rest**2).sum(1).mean()))
