"""Which neuron represents what: populations and encoders."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import InputError
from calib.model.tuning import Tuning
from calib.solve.sampling import low_discrepancy, subspaces_of, to_sphere
from calib.systems.expansion import Groups

MIN_NEURONS_PER_DIMENSION = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """At rest in the state z, neuron i has the steady drive ``scale[i] * encoders[i] @ z``.

    Attributes
    ----------
    groups : the represented values that each population holds
    population : (n,) an index into `groups`, or -1 for a neuron that is left out
    encoders : (n, D)
    scale : (n,)
    """

    groups: Groups
    population: Array
    encoders: Array
    scale: Array

    @property
    def used(self) -> Array:
        """(n,) True for the neurons that belong to a population."""
        return self.population >= 0

    @property
    def scaled_encoders(self) -> Array:
        """(n, D) the steady drive for a unit of each represented value."""
        return self.encoders * self.scale[:, None]

    def without(self, lost: Array, scale: Array) -> "Layout":
        """Return the layout with the neurons marked `lost` left out, and with a new scale."""
        population = np.where(lost, -1, self.population)
        for index, group in enumerate(self.groups):
            if (population == index).sum() < MIN_NEURONS_PER_DIMENSION * len(group):
                raise InputError("too few of the weights' neurons are left; solve the system anew.")
        return Layout(self.groups, population, np.where(lost[:, None], 0, self.encoders), scale)


@dataclass(frozen=True, eq=False)
class LayoutPlan:
    """How to lay a chip out.

    Attributes
    ----------
    directions : (count, D) for the encoders of the groups that they lie in; others spread evenly
    sizes : neurons for each group; by default all are shared out
    """

    groups: Groups
    directions: Array | None = None
    sizes: Array | None = None


def _directions(plan: LayoutPlan, group: tuple[int, ...], count: int) -> Array:
    own = np.zeros((0, len(group))) if plan.directions is None else plan.directions[:, group]
    own = own[own.any(1)]
    if len(own):
        return own[np.arange(count) % len(own)]
    return to_sphere(low_discrepancy(count, len(group)))


def lay_out(
    plan: LayoutPlan, subspaces: Groups, tuning: Tuning, usable: Array, scale: Array
) -> Layout:
    """Assign the usable neurons to populations, and give them encoders.

    Neurons are sorted by threshold and assigned to populations in turn, in pairs with opposite
    encoders. So each population gets all thresholds, and even-order errors cancel.
    """
    n = len(usable)
    dimensions = sum(map(len, subspaces))
    chosen = np.flatnonzero(usable)
    if plan.sizes is not None and plan.sizes.sum() < len(chosen):
        chosen = chosen[np.linspace(0, len(chosen) - 1, plan.sizes.sum()).round().astype(int)]
    counts = _population_sizes(plan, len(chosen))
    if any(count < MIN_NEURONS_PER_DIMENSION * len(g) for count, g in zip(counts, plan.groups)):
        raise InputError(
            f"{len(chosen)} usable neurons of {n} cannot represent {dimensions} dimensions; "
            f"each needs at least {MIN_NEURONS_PER_DIMENSION}, and about 100 to be accurate. "
            f"So this chip can hold {len(chosen) // MIN_NEURONS_PER_DIMENSION} at most."
        )
    # A curve's mean over its peak falls with the threshold, and needs no model of the neuron.
    curves = tuning.at(np.linspace(-1, 1, 17)[:, None] * scale)[:, chosen]
    by_threshold = chosen[np.argsort(curves.mean(0) / (curves.max(0) + 1e-9), kind="stable")]
    # Each population's pairs take evenly spaced places in that order.
    places = np.concatenate([(np.arange(count) // 2 * 2 + 1) / count for count in counts])
    owners = np.repeat(np.arange(len(counts)), counts)
    population = np.full(n, -1)
    population[by_threshold] = owners[np.argsort(places, kind="stable")]

    encoders = np.zeros((n, dimensions))
    for index, group in enumerate(plan.groups):
        members = by_threshold[population[by_threshold] == index]
        directions = _directions(plan, group, ceil_divide(len(members), 2))
        paired = np.stack([directions, -directions], 1).reshape(-1, len(group))
        encoders[np.ix_(members, group)] = paired[: len(members)]
        # Over several subspaces, the projection on an encoder is kept within +-1.
        largest_projection = sum(
            np.linalg.norm(encoders[members][:, part], axis=1)
            for part in subspaces_of(group, subspaces)
        )
        encoders[members] /= np.reshape(largest_projection, (-1, 1))
    return Layout(plan.groups, population, encoders, scale)


def _population_sizes(plan: LayoutPlan, total: int) -> Array:
    """Share `total` neurons out. A population needs more than in proportion to its dimensions."""
    shares = plan.sizes
    if shares is None:
        shares = np.array([len(group) ** 1.5 for group in plan.groups])
    edges = np.round(np.cumsum(shares) / shares.sum() * total)
    return np.diff(edges, prepend=0).astype(int)
