"""Choosing populations and their encoders, by a small trial of each plan."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from calib.base.arrays import Array, ceil_divide
from calib.model.tuning import Tuning
from calib.solve.layout import MIN_NEURONS_PER_DIMENSION, Layout, LayoutPlan, lay_out
from calib.solve.network_layout import lay_out_network
from calib.solve.population import Population
from calib.solve.sampling import sample_points
from calib.systems.base import System
from calib.systems.expansion import Expansion, Groups

# Beyond this, one population has too few neurons for each direction to compete.
_MAX_JOINT_DIMENSIONS = 5
# Ranking plans takes few neurons, but more where there are products to decode.
_TRIAL_NEURONS = 128
_TRIAL_NEURONS_WITH_PRODUCTS = 448
# Spike noise averages out in a loop, where distortion builds up.
_DISTORTION_WEIGHT = 10.0


def _candidate_plans(expansion: Expansion, split: bool | None, count: int) -> list[LayoutPlan]:
    size = sum(map(len, expansion.subspaces))
    pairs = np.array(expansion.coupled_pairs, int).reshape(-1, 2)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    parts = tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels))
    joint = (tuple(range(size)),)
    if split is False:
        parts = joint
    sizes = np.array(expansion.population_sizes) if expansion.population_sizes else None
    if sizes is not None:
        parts = expansion.subspaces
        split = True
    plans = [LayoutPlan(parts, sizes=sizes)]
    if count < 4 * MIN_NEURONS_PER_DIMENSION * size or size > 4 * _MAX_JOINT_DIMENSIONS:
        return plans
    if len(pairs) or (sizes is not None and len(parts) < size):
        # A product is a difference of two squares, along the diagonals; neurons that share a few
        # directions decode those far better than neurons that each face their own way.
        first, second = np.eye(size)[pairs.T]
        # With the axes too, they span the cubic terms that second derivatives bring.
        directions = np.vstack([first + second, first - second, np.eye(size)])
        plans.append(LayoutPlan(parts, directions, sizes))
    if split is None and parts != joint and size <= _MAX_JOINT_DIMENSIONS:
        plans.append(LayoutPlan(joint))
    return plans


def choose_layout(
    system: System,
    expansion: Expansion,
    typical: Array,
    tuning: Tuning,
    usable: Array,
    scale: Array,
    split: bool | None,
) -> Layout:
    """Return the layout that decodes the drive best; `split` asks for several populations or one.

    `typical`, (k + 1,), holds a typical synapse's coefficients.
    """
    if system.is_network:
        assert expansion.network is not None
        return lay_out_network(
            expansion.network,
            expansion.subspaces,
            tuning,
            usable,
            scale,
            np.array(expansion.population_sizes),
        )
    plan = _best_plan(expansion, typical, tuning, usable, split)
    return lay_out(plan, expansion.subspaces, tuning, usable, scale)


def _best_plan(
    expansion: Expansion,
    typical: Array,
    tuning: Tuning,
    usable: Array,
    split: bool | None,
) -> LayoutPlan:
    count = int(usable.sum())
    subspaces = expansion.subspaces
    plans = _candidate_plans(expansion, split, count)
    if len(plans) == 1:
        return plans[0]
    drive = typical_drive(expansion, typical)
    most = _TRIAL_NEURONS_WITH_PRODUCTS if expansion.coupled_pairs else _TRIAL_NEURONS
    most = max(most, 16 * sum(map(len, subspaces)))
    trial = np.zeros(len(usable), bool)
    trial[np.flatnonzero(usable)[:: ceil_divide(count, most)]] = True
    share = trial.sum() / count

    def error(plan: LayoutPlan) -> float:
        layout = lay_out(plan, subspaces, tuning, trial, tuning.scale)
        total = _DISTORTION_WEIGHT * cross_terms(drive, plan.groups, subspaces) ** 2
        for index in range(len(plan.groups)):
            part = Population(layout, index, expansion, tuning, typical[1], max_points=3 * most)
            targets = part.target(drive, part.represents)
            decoders = part.decoders(targets, 1.0)
            distortion = np.square(part.activities @ decoders.T - targets).mean(0).sum()
            total += share * (
                _DISTORTION_WEIGHT * distortion + np.square(decoders * part.noise).sum()
            )
        return total

    return min(plans, key=error)


def typical_drive(expansion: Expansion, coefficients: Array) -> Callable[[Array], Array]:
    """Return the recurrent drive that a synapse with these coefficients needs."""
    return lambda points: np.einsum("k,pkd->pd", coefficients, expansion.derivatives(points))


def cross_terms(drive: Callable[[Array], Array], groups: Groups, subspaces: Groups) -> float:
    """Return the RMS of what a sum over `groups` cannot hold of `drive`."""
    points = sample_points(tuple(sorted(sum(groups, ()))), subspaces, 256)
    rest = drive(points) + (len(groups) - 1) * drive(np.zeros_like(points[:1]))
    for group in groups:
        in_group = np.isin(np.arange(points.shape[1]), group)
        rest -= drive(np.where(in_group, points, 0))
    return float(np.sqrt((rest**2).sum(1).mean()))
