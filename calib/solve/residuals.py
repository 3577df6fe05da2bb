"""What a network adds to the dynamics that it should have, as a few smooth terms.

A small system is looked at as a whole. A large one may be looked at in parts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.solve.correction import legendre_terms
from calib.solve.ridge import Observed
from calib.systems.expansion import Groups

# Rates of change are smoothed over this many spans, which hides single spikes; values over fewer.
_SMOOTHING = 0.5
_VALUE_SMOOTHING = 0.1
# Beyond this radius, neurons saturate and a run says nothing that weights could mend.
_MAX_RADIUS = 0.9
# A term of higher degree is expected to be smaller by this factor for each degree.
_PER_DEGREE = 0.6
# The gain of the inputs may rest on a few connections, so its error is this many times larger.
_PUSH_SIZE = 3.0
# An error counts by what builds up from it within this many spans, in parts of so few values.
_MEMORY_SPANS = 20
MAX_JOINT_VALUES = 6
# It also counts by itself, as much as what it builds up in this many spans.
_DIRECT_SPANS = 0.5


@dataclass(frozen=True, eq=False)
class Part:
    """The values `own`, whose errors are polynomials with these `degrees`, (terms, D)."""

    own: list[int]
    degrees: Array


@dataclass(frozen=True)
class Smoother:
    """Turns a run at the step `dt` into smooth rows, where it is within `reach` radii.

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
        radii = [np.linalg.norm(self.calmed(values[:, s]), axis=1) for s in touched]
        radius = np.max([np.zeros(len(values)), *radii], 0)
        margin = int(2.5 * width) + 1
        rows = np.arange(margin, len(values) - margin, max(round(width), 1))
        rows = rows[maximum_filter1d(radius, margin)[rows] < self.reach * _MAX_RADIUS]
        windows = np.exp(-0.5 * ((np.arange(len(values)) - rows[:, None]) / width) ** 2)
        return windows / windows.sum(1, keepdims=True)

    def terms(self, values: Array, pushes: Array, part: Part) -> Array:
        """Return (steps, terms): polynomials of the values, the part's pushes, and their slopes."""
        pushes = pushes[:, part.own]
        slopes = np.gradient(pushes, self.dt, axis=0)
        return np.hstack([legendre_terms(part.degrees, self.calmed(values)), pushes, slopes])

    def likely_sizes(self, part: Part) -> Array:
        """Return (terms,), how large each coefficient is likely to be beside the others."""
        polynomials = _PER_DEGREE ** np.maximum(part.degrees.sum(1) - 1, 0) / self.lag
        return np.append(polynomials, np.repeat([_PUSH_SIZE, self.lag], len(part.own)))

    def transition(self, jacobian: Array) -> Array:
        """Return what one step leaves of an error of the values, which is slowly forgotten."""
        growth = np.linalg.eigvals(jacobian).real.max()
        leak = max(growth + 1 / (_MEMORY_SPANS * self.span), 0)
        return expm((jacobian - leak * np.eye(len(jacobian))) * self.dt)

    def observe(self, to_rows: Array, terms: Array, added: Array, transition: Array) -> Observed:
        """Return the regression of `added`, (steps, own), on `terms`, (steps, terms).

        An error in step with an oscillation builds up, while one at another frequency cancels. So
        both sides are turned into their effect on the values, and the few terms are spent on the
        errors that matter. In a large part, each value's equation is fitted by itself.
        """
        size = added.shape[1]
        if size > MAX_JOINT_VALUES:
            return Observed(to_rows @ terms, to_rows @ added)
        on_each_value = np.einsum("tc,ij->ticj", terms, np.eye(size)).reshape(len(terms), size, -1)
        causes = np.concatenate([on_each_value, added[:, :, None]], 2)
        effects = _build_up(causes, transition) * self.dt / self.span + _DIRECT_SPANS * causes
        rows = np.tensordot(to_rows, effects, 1).reshape(-1, effects.shape[2])
        return Observed(rows[:, :-1], rows[:, -1:])


@compiled
def _build_up(causes: Array, transition: Array) -> Array:
    effects = causes.copy()
    for t in range(1, len(causes)):
        effects[t] += transition @ effects[t - 1]
    return effects
