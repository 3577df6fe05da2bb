"""Evenly spread evaluation points and encoders."""

from copy import copy
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from calib.base.arrays import Array
from calib.systems.expansion import Groups


def low_discrepancy(count: int, dimensions: int) -> Array:
    """Return (count, dimensions): points that fill the unit cube evenly; always the same ones.

    Any run of successive points fills it too, but every second point does not.
    """
    return copy(_halton(dimensions)).random(count)


@cache
def _halton(dimensions: int) -> Any:
    """Scrambling a sequence takes longer than drawing from it."""
    from scipy.stats import qmc

    return qmc.Halton(dimensions, rng=0)


def to_sphere(cube: Array) -> Array:
    """Map points in the unit cube to directions, so that uniform points stay uniform."""
    normal = ndtri(cube)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def subspaces_of(group: tuple[int, ...], subspaces: Groups) -> list[list[int]]:
    """Return the values of `group`, split by the subspace that they belong to."""
    parts = ([i for i in subspace if i in group] for subspace in subspaces)
    return [part for part in parts if part]


def sample_points(group: tuple[int, ...], subspaces: Groups, count: int) -> Array:
    """Return (count, D) points that fill the range of `group`, with the other values at zero."""
    parts = subspaces_of(group, subspaces)
    # Beyond two dimensions, the radius takes a coordinate of its own.
    widths = [len(part) + 1 if len(part) > 2 else len(part) for part in parts]
    cubes = np.split(low_discrepancy(count, sum(widths)), np.cumsum(widths)[:-1], axis=1)
    points = np.zeros((count, sum(map(len, subspaces))))
    for part, cube in zip(parts, cubes):
        if len(part) == 1:
            points[:, part] = 2 * cube - 1
        elif len(part) == 2:
            disc = np.sqrt(cube[:, 0]) * np.exp(2j * np.pi * cube[:, 1])
            points[:, part] = np.column_stack([disc.real, disc.imag])
        else:
            points[:, part] = to_sphere(cube[:, 1:]) * cube[:, :1] ** (1 / len(part))
    return points
