"""Finding, from samples of a function, which of its arguments act together."""

import itertools
from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array
from calib.systems.base import Groups
from calib.theory.nonlinear import Field

_SAMPLES = 64
_ROUNDING = 1e-9


def samples(radii: Array, balls: Groups, input_radii: Array) -> tuple[Array, Array]:
    """Return states and inputs spread over their ranges; always the same ones."""
    rng = np.random.default_rng(0)
    states = rng.standard_normal((_SAMPLES, len(radii)))
    for ball in map(list, balls):
        reach = rng.random((_SAMPLES, 1)) ** (1 / len(ball))
        states[:, ball] *= reach / np.linalg.norm(states[:, ball], axis=1, keepdims=True)
    return states * radii, rng.uniform(-1, 1, (_SAMPLES, len(input_radii))) * input_radii


def adds(field: Field, states: Array, inputs: Array) -> Array:
    """Return (q,): True for each input that only adds a fixed vector times itself."""
    whole, result = field(states, inputs), []
    noise = _ROUNDING * np.abs(whole).max(0)
    for j in range(inputs.shape[1]):
        change = whole - field(states, np.where(np.arange(inputs.shape[1]) == j, 0, inputs))
        line = np.outer(inputs[:, j], inputs[:, j] @ change / (inputs[:, j] @ inputs[:, j]))
        result.append((np.abs(change - line) <= noise).all())
    return np.array(result, bool)


def jacobians(
    field: Field, states: Array, inputs: Array, radii: Array, input_radii: Array
) -> tuple[Array, Array]:
    """Return (points, rows, d) and (points, rows, q), by central differences."""
    both, d = np.hstack([states, inputs]), len(radii)
    columns = []
    for shift in np.diag(1e-5 * np.concatenate([radii, input_radii])):
        ahead, behind = (field(*np.hsplit(both + sign * shift, [d])) for sign in (1, -1))
        columns.append(np.nan_to_num(ahead - behind) / (2 * shift.sum()))
    whole = np.stack(columns, -1)
    return whole[..., :d], whole[..., d:]


def linked_pairs(function: Callable[[Array], Array], points: Array) -> Groups:
    """Return the pairs of columns that do not act on `function` through separate terms."""
    size = points.shape[1]
    # Shrunk so, any mixture of two points' values stays within the range.
    first, second = points[:24] / np.sqrt(2), points[24:48] / np.sqrt(2)

    def swapped(*columns: int) -> Array:
        return function(np.where(np.isin(np.arange(size), columns), second, first))

    base, single = function(first), [swapped(i) for i in range(size)]
    noise = _ROUNDING * np.abs([base, *single]).max((0, 1))
    return tuple(
        (i, j)
        for i, j in itertools.combinations(range(size), 2)
        if (np.abs(swapped(i, j) - single[i] - single[j] + base) > noise).any()
    )
