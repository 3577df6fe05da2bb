"""Finding, from samples of a function, which of its arguments act together."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.systems.expansion import Groups
from calib.theory.nonlinear import Field

_SAMPLES = 64
# Differences below this share of a function's size are put down to rounding.
_ROUNDING = 1e-9
_PAIR_SAMPLES = 24


class Jacobians(NamedTuple):
    """A function's derivatives by the states, (points, rows, d), and inputs, (points, rows, q)."""

    by_state: Array
    by_input: Array


def samples(radii: Array, subspaces: Groups, input_radii: Array) -> tuple[Array, Array]:
    """Return states and inputs spread over their ranges; always the same ones."""
    rng = np.random.default_rng(0)
    states = rng.standard_normal((_SAMPLES, len(radii)))
    for part in map(list, subspaces):
        radius = rng.random((_SAMPLES, 1)) ** (1 / len(part))
        states[:, part] *= radius / np.linalg.norm(states[:, part], axis=1, keepdims=True)
    return states * radii, rng.uniform(-1, 1, (_SAMPLES, len(input_radii))) * input_radii


def additive_inputs(field: Field, states: Array, inputs: Array) -> Array:
    """Return (q,): True for each input that only adds a fixed vector times itself."""
    whole = field(states, inputs)
    result = []
    noise = _ROUNDING * np.abs(whole).max(0)
    for j in range(inputs.shape[1]):
        change = whole - field(states, np.where(np.arange(inputs.shape[1]) == j, 0, inputs))
        line = np.outer(inputs[:, j], inputs[:, j] @ change / (inputs[:, j] @ inputs[:, j]))
        result.append((np.abs(change - line) <= noise).all())
    return np.array(result, bool)


def jacobians(
    field: Field, states: Array, inputs: Array, radii: Array, input_radii: Array
) -> Jacobians:
    """Return the Jacobians at each point, by central differences."""
    arguments = np.hstack([states, inputs])
    d = len(radii)
    columns = []
    for shift in np.diag(1e-5 * np.concatenate([radii, input_radii])):
        ahead = field(*np.hsplit(arguments + shift, [d]))
        behind = field(*np.hsplit(arguments - shift, [d]))
        columns.append(np.nan_to_num(ahead - behind) / (2 * shift.sum()))
    whole = np.stack(columns, -1)
    return Jacobians(whole[..., :d], whole[..., d:])


def coupled_pairs(function: Callable[[Array], Array], points: Array) -> Groups:
    """Return the pairs of columns that do not act on `function` through separate terms."""
    size = points.shape[1]
    # Shrunk so, any mixture of two points' values stays within the range.
    first, second = np.split(points[: 2 * _PAIR_SAMPLES] / np.sqrt(2), 2)

    def swapped(*columns: int) -> Array:
        return function(np.where(np.isin(np.arange(size), columns), second, first))

    base = function(first)
    single = [swapped(i) for i in range(size)]
    noise = _ROUNDING * np.abs([base, *single]).max((0, 1))
    return tuple(
        (i, j)
        for i, j in itertools.combinations(range(size), 2)
        if (np.abs(swapped(i, j) - single[i] - single[j] + base) > noise).any()
    )
