"""Which neuron represents what: populations, encoders and the points that decoders are
fitted on.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.tuning import Tuning
from calib.systems.base import Groups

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

    def without(self, lost: Array, scale: Array) -> "Layout":
        """Return the layout with the neurons marked `lost` left out, and with a new scale."""
        population = np.where(lost, -1, self.population)
        for index, group in enumerate(self.groups):
            if (population == index).sum() < MIN_NEURONS_PER_DIMENSION * len(group):
                raise InputError("too few of the weights' neurons are left; solve the system anew.")
        return Layout(self.groups, population, self.encoders * ~lost[:, None], scale)


def _spread_evenly(count: int, dimensions: int) -> Array:
    """Return a low-discrepancy sequence in the unit cube (the additive golden-ratio sequence)."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    if dimensions > 8:  # The steps grow too alike to fill the cube with few points.
        return np.random.default_rng(dimensions).uniform(1e-9, 1 - 1e-9, (count, dimensions))
    return (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1


def _unit(cube: Array) -> Array:
    normal = ndtri(cube)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _parts(group: tuple[int, ...], balls: Groups) -> list[list[int]]:
    return [part for ball in balls if (part := [i for i in ball if i in group])]


def sample_points(group: tuple[int, ...], balls: Groups, count: int) -> Array:
    """Return (count, D) points that fill the range of `group`, with the other values at zero."""
    parts = _parts(group, balls)
    widths = [len(part) + (len(part) > 2) for part in parts]
    cubes = np.split(_spread_evenly(count, sum(widths)), np.cumsum(widths)[:-1], axis=1)
    points = np.zeros((count, sum(map(len, balls))))
    for part, cube in zip(parts, cubes):
        if len(part) == 1:
            points[:, part] = 2 * cube - 1
        elif len(part) == 2:
            turn = np.sqrt(cube[:, 0]) * np.exp(2j * np.pi * cube[:, 1])
            points[:, part] = np.column_stack([turn.real, turn.imag])
        else:
            points[:, part] = _unit(cube[:, 1:]) * cube[:, :1] ** (1 / len(part))
    return points


@dataclass(frozen=True, eq=False)
class Scheme:
    """How to lay a chip out.

    Attributes
    ----------
    directions : (count, D) for the encoders of the groups that they lie in; others spread evenly
    sizes : neurons for each group; by default all are shared out
    """

    groups: Groups
    directions: Array | None = None
    sizes: Array | None = None


def _directions(scheme: Scheme, group: tuple[int, ...], count: int) -> Array:
    own = np.zeros((0, len(group))) if scheme.directions is None else scheme.directions[:, group]
    own = own[own.any(1)]
    if len(own):
        return own[np.arange(count) % len(own)]
    return _unit(_spread_evenly(count, len(group)))


def lay_out(
    scheme: Scheme,
    balls: Groups,
    tuning: Tuning,
    usable: Array,
    scale: Array,
) -> Layout:
    """Deal the usable neurons out to the groups.

    Neurons are ranked by how much of their range they fire in and dealt in that order, in pairs
    with opposite encoders. So each population gets all thresholds, and even-order errors cancel.
    """
    groups, sizes = scheme.groups, scheme.sizes
    n, dimensions = len(usable), sum(map(len, balls))
    chosen = np.flatnonzero(usable)
    shares = np.array([len(group) ** 1.5 for group in groups]) if sizes is None else sizes
    if sizes is not None and sizes.sum() < len(chosen):
        chosen = chosen[np.linspace(0, len(chosen) - 1, sizes.sum()).round().astype(int)]
    counts = np.diff(np.round(np.cumsum(shares) / shares.sum() * len(chosen)), prepend=0).astype(
        int
    )
    if any(count < MIN_NEURONS_PER_DIMENSION * len(g) for count, g in zip(counts, groups)):
        raise InputError(
            f"{len(chosen)} usable neurons of {n} cannot represent {dimensions} dimensions; "
            f"each needs at least {MIN_NEURONS_PER_DIMENSION}, and about 100 to be accurate."
        )
    curves = tuning.at(np.linspace(-1, 1, 17)[:, None] * scale)[:, chosen]
    ranked = chosen[np.argsort(curves.mean(0) / (curves.max(0) + 1e-9), kind="stable")]
    turns = np.concatenate([(np.arange(count) // 2 * 2 + 1) / count for count in counts])
    population = np.full(n, -1)
    population[ranked] = np.repeat(np.arange(len(groups)), counts)[np.argsort(turns, kind="stable")]
    encoders = np.zeros((n, dimensions))
    for index, group in enumerate(groups):
        members = ranked[population[ranked] == index]
        pairs = _directions(scheme, group, (len(members) + 1) // 2)
        signed = np.stack([pairs, -pairs], 1).reshape(-1, len(group))
        encoders[np.ix_(members, group)] = signed[: len(members)]
        # Over several balls, the projection on an encoder is kept within +-1.
        reach = sum(
            np.linalg.norm(encoders[members][:, part], axis=1) for part in _parts(group, balls)
        )
        encoders[members] /= np.reshape(reach, (-1, 1))
    return Layout(groups, population, encoders, scale)
