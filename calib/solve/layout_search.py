"""Choosing populations and their encoders, by a small trial of each scheme."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from calib.base.arrays import Array
from calib.identify.tuning import Tuning
from calib.solve.layout import MIN_NEURONS_PER_DIMENSION, Scheme, lay_out, sample_points
from calib.solve.population import Population
from calib.systems.base import Expansion, Groups

# Beyond this, one population has too few neurons for each direction to compete.
_MAX_JOINT = 5
# Ranking schemes takes few neurons, and fewer where there is no product to decode.
_TRIAL_NEURONS = {False: 128, True: 448}
# Spike noise averages out in a loop, where distortion builds up.
_DISTORTION = 10.0


def _schemes(expansion: Expansion, split: bool | None, count: int) -> list[Scheme]:
    size, links = (
        sum(map(len, expansion.subspaces)),
        np.array(expansion.coupled_pairs, int).reshape(-1, 2),
    )
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    parts = tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels))
    joint = (tuple(range(size)),)
    if split is False:
        parts = joint
    sizes = np.array(expansion.population_sizes) if expansion.population_sizes else None
    if sizes is not None:
        parts, split = expansion.subspaces, True
    schemes = [Scheme(parts, sizes=sizes)]
    if count < 4 * MIN_NEURONS_PER_DIMENSION * size or size > 4 * _MAX_JOINT:
        return schemes
    if len(links) or (sizes is not None and len(parts) < size):
        # A product is a difference of two squares, along the diagonals; neurons that share a few
        # directions decode those far better than neurons that each face their own way.
        first, second = np.eye(size)[links.T]
        # With the axes too, they span the cubic terms that second derivatives bring.
        directions = np.vstack([first + second, first - second, np.eye(size)])
        schemes.append(Scheme(parts, directions, sizes))
    if split is None and parts != joint and size <= _MAX_JOINT:
        schemes.append(Scheme(joint))
    return schemes


def choose_scheme(
    expansion: Expansion,
    typical: Array,
    tuning: Tuning,
    usable: Array,
    lag: float,
    split: bool | None,
) -> Scheme:
    """Return the scheme that decodes the drive best; `split` asks for several populations or one.

    `typical`, (k + 1,), holds a typical synapse's coefficients.
    """
    count, balls = int(usable.sum()), expansion.subspaces
    schemes = _schemes(expansion, split, count)
    if len(schemes) == 1:
        return schemes[0]
    drive, most = typical_drive(expansion, typical), _TRIAL_NEURONS[bool(expansion.coupled_pairs)]
    most = max(most, 16 * sum(map(len, balls)))
    trial = np.zeros(len(usable), bool)
    trial[np.flatnonzero(usable)[:: 1 + (count - 1) // most]] = True
    share = trial.sum() / count

    def error(scheme: Scheme) -> float:
        layout = lay_out(scheme, balls, tuning, trial, tuning.scale)
        total = _DISTORTION * cross_terms(drive, scheme.groups, balls) ** 2
        for index in range(len(scheme.groups)):
            part = Population(layout, index, balls, tuning, lag, 3 * most)
            distortion, noise = part.solver.factorize().errors(part.share(drive, part.own))
            total += share * (_DISTORTION * distortion + noise)
        return total

    return min(schemes, key=error)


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
