"""What a network adds to the dynamics that it should have, and a few smooth terms for that.

A small system is looked at as a whole. A large one is looked at population by population.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from calib.base.arrays import Array
from calib.solve.correction import legendre_terms, polynomial_degrees
from calib.solve.crossbar.placement import Placement
from calib.systems.expansion import Expansion, Groups
from calib.theory.filters import lowpass_each

_MAX_JOINT_VALUES = 6
_OWN_DEGREE, _OWN_TERMS = 4, 20
_JOINT_DEGREE, _JOINT_TERMS = 2, 20
_MAX_READ = 24
_MEMORY_LAGS = 2.0
# Rates of change are smoothed over this many spans, which hides single spikes; values over fewer.
_SMOOTHING = 0.5
_VALUE_SMOOTHING = 0.1
# Beyond this radius, neurons saturate and a run says nothing that weights could mend.
_MAX_RADIUS = 0.9
# The sizes of error, for each lag, from which a fit picks the likeliest. A term of higher degree is
# expected to be smaller by this factor for each degree.
_LIKELY_SIZES = np.geomspace(3e-4, 0.1, 12)
_PER_DEGREE = 0.6


@dataclass(frozen=True, eq=False)
class Part:
    """Neurons that hold the values `own`, and whose errors are polynomials with these `degrees`."""

    members: Array
    own: list[int]
    degrees: Array


def split_into_parts(placement: Placement, reads: Sequence[Array]) -> list[Part]:
    """Return the parts. Population i has sources that hold the values `reads[i]`."""
    groups = placement.layout.groups
    dimensions = placement.encoders.shape[1]
    shown = np.flatnonzero(~placement.is_gated).tolist()
    is_joint = dimensions <= _MAX_JOINT_VALUES and len(shown) > 0
    parts = []
    for populations in [shown] if is_joint else [[i] for i in shown]:
        read = tuple(np.unique(np.concatenate([reads[i] for i in populations])).tolist())
        blocks = [([groups[i] for i in populations], _OWN_DEGREE, _OWN_TERMS)]
        blocks += [([read], _JOINT_DEGREE, _JOINT_TERMS)] * (len(read) <= _MAX_READ)
        degrees = np.unique(np.vstack([_degrees(*block, dimensions) for block in blocks]), axis=0)
        members = np.flatnonzero(np.isin(placement.layout.population, populations))
        parts.append(Part(members, sorted(v for i in populations for v in groups[i]), degrees))
    return parts


def _degrees(groups: list[tuple[int, ...]], degree: int, most: int, dimensions: int) -> Array:
    values = [value for group in groups for value in group]
    local = polynomial_degrees(
        tuple(tuple(map(values.index, group)) for group in groups), degree, most
    )
    degrees = np.zeros((len(local), dimensions), int)
    degrees[:, values] = local
    return degrees


@dataclass(frozen=True)
class Smoother:
    """Turns a run at the step `dt` into smooth rows, where it is within range.

    `span` is the shortest time that matters: the lag, or more if the system is slow beside that.
    """

    dt: float
    lag: float
    span: float
    subspaces: Groups
    reach: float

    def calmed(self, values: Array) -> Array:
        """Return decoded values with less spike noise."""
        width = max(_VALUE_SMOOTHING * self.span / self.dt, 0.3)
        return gaussian_filter1d(values, width, axis=0, mode="nearest")

    def matrix(self, values: Array, part: Part) -> Array:
        """Return (rows, steps), which smooths any signal of a run with these `values`."""
        width = max(_SMOOTHING * self.span / self.dt, 0.7)
        touched = [list(s) for s in self.subspaces if part.degrees[:, list(s)].any()]
        radius = np.max([np.linalg.norm(self.calmed(values[:, s]), axis=1) for s in touched], 0)
        margin = int(2.5 * width) + 1
        rows = np.arange(margin, len(values) - margin, max(round(width), 1))
        rows = rows[maximum_filter1d(radius, margin)[rows] < self.reach * _MAX_RADIUS]
        windows = np.exp(-0.5 * ((np.arange(len(values)) - rows[:, None]) / width) ** 2)
        return windows / windows.sum(1, keepdims=True)

    def added(self, expansion: Expansion, values: Array, host: Array, step: float) -> Array:
        """Return (steps, D): d/dt of `values` less what the system and the host give, times a lag.

        A system with its own `step` is stated in forward differences.
        """
        slopes = np.gradient(values, self.dt, axis=0)
        own = expansion.derivatives(self.calmed(values - step / 2 * slopes))[:, 1]
        return self.lag * (slopes - own - host)

    def terms(self, values: Array, host: Array, part: Part) -> Array:
        """Return (steps, terms), each scaled by how large it is likely to be.

        They are polynomials of the values, the host's pushes and their slopes, and a memory.
        """
        values = self.calmed(values)
        own, pushes = values[:, part.own], self.lag * host[:, part.own]
        taus = np.full(own.shape[1], _MEMORY_LAGS * self.lag)
        shares = _PER_DEGREE ** np.maximum(part.degrees.sum(1) - 1, 0)
        blocks = [
            legendre_terms(part.degrees, values) * shares,
            3 * pushes,  # The gain of the inputs rests on a few connections.
            self.lag * np.gradient(pushes, self.dt, axis=0),
            own - lowpass_each(np.ascontiguousarray(own), taus, self.dt),
        ]
        return np.hstack(blocks)


class Observed(NamedTuple):
    """Smoothed rows of terms, and of what was added to a part's rates of change."""

    terms: Array
    added: Array


def fit_terms(observed: Sequence[Observed]) -> Array:
    """Return (terms, own values), shrunk towards zero as far as the noise calls for."""
    design = np.vstack([part.terms for part in observed])
    added = np.vstack([part.added for part in observed])
    if len(design) < 8:
        return np.zeros((design.shape[1], added.shape[1]))
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    moments = left.T @ added
    spare = max(len(design) - 2 * len(sizes), len(design) / 4)
    # Neighbouring rows share their noise, so about three of them make one.
    noise = 3 * (np.square(added - left @ moments).sum() / spare / added.shape[1] + 1e-10)
    variances = noise + np.outer(_LIKELY_SIZES, sizes) ** 2
    evidence = -(np.log(variances) + np.square(moments).mean(1) / variances).sum(1)
    kept = 1 - noise / variances[np.argmax(evidence)]
    return right.T @ ((kept / np.maximum(sizes, 1e-12))[:, None] * moments)
