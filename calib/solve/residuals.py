"""What a network adds to the dynamics that it should have, as a few smooth terms.

A small system is looked at as a whole. A large one may be looked at in parts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.solve.correction import legendre_terms
from calib.systems.expansion import Groups

# Rates of change are smoothed over this many spans, which hides single spikes; values over fewer.
_SMOOTHING = 0.5
_VALUE_SMOOTHING = 0.1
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

    @property
    def is_joint(self) -> bool:
        """Whether it is small enough to follow how an error of one value spreads to the others."""
        return len(self.own) <= MAX_JOINT_VALUES


class Weighing(NamedTuple):
    """Turns one run's errors in the rates of change of a part into rows, whose squares are a cost.

    `matrices` is (own, steps, rows) if the values count jointly. In a large part each value has
    rows of its own, and all share one matrix: (1, steps, rows).
    """

    matrices: Array
    is_joint: bool

    def single(self) -> "Weighing":
        """Return the same in single precision."""
        return self._replace(matrices=np.ascontiguousarray(self.matrices, np.float32))

    def rows(self, errors: Array) -> Array:
        """Return (k, rows) for `errors`, (own, k, steps)."""
        by_value = errors @ self.matrices
        return by_value.sum(0) if self.is_joint else np.hstack(list(by_value))

    def targets(self, added: Array) -> Array:
        """Return the rows of `added`, (steps, own), as the targets of a regression."""
        return self.rows(added.T[:, None]).T if self.is_joint else self.matrices[0].T @ added

    def regressors(self, terms: Array) -> Array:
        """Return the rows of `terms`, (steps, terms); in a joint part, once for each value."""
        by_value = self.matrices.mT @ terms
        return np.hstack(list(by_value.T)) if self.is_joint else by_value[0]


@dataclass(frozen=True)
class Smoother:
    """Turns a run at the step `dt` into smooth rows, where it is within `reach` radii.

    Beyond that, neurons saturate and a run says nothing that weights could mend.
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
        rows = rows[maximum_filter1d(radius, margin)[rows] < self.reach]
        windows = np.exp(-0.5 * ((np.arange(len(values)) - rows[:, None]) / width) ** 2)
        return windows / windows.sum(1, keepdims=True)

    def terms(self, values: Array, input_forcing: Array, part: Part) -> Array:
        """Return (steps, terms): polynomials of the values, the part's forcing, and its slopes."""
        own = input_forcing[:, part.own]
        slopes = np.gradient(own, self.dt, axis=0)
        return np.hstack([legendre_terms(part.degrees, self.calmed(values)), own, slopes])

    def weighing(self, values: Array, part: Part, jacobians: Array) -> Weighing:
        """Return what errors cost in a run with these `values`, (steps, D).

        `jacobians` are the system's along the run, (steps, own, own), or one for all of it.
        An error in step with an oscillation builds up, while one at another frequency cancels. So
        an error counts by its effect on the values, which is slowly forgotten.
        """
        to_rows, size = self.matrix(values, part), len(part.own)
        if not part.is_joint:
            return Weighing(to_rows.T[None], is_joint=False)
        eye = np.eye(size)
        growth = np.linalg.eigvals(jacobians.mean(0)).real.max()
        leak = max(growth + 1 / (_MEMORY_SPANS * self.span), 0)
        half_step = (jacobians - leak * eye) * np.full((len(values), 1, 1), self.dt / 2)
        transitions = np.linalg.solve(eye - half_step, eye + half_step)  # The trapezoidal rule.
        direct = np.kron(to_rows.T, eye).reshape(len(values), size, size * len(to_rows))
        later = _summed_backwards(direct, transitions.mT.copy()) * self.dt / self.span
        return Weighing((later + _DIRECT_SPANS * direct).swapaxes(0, 1).copy(), is_joint=True)


@compiled
def _summed_backwards(direct: Array, transposed_transitions: Array) -> Array:
    """Add to what each step's error does at once, what it does through all later steps."""
    total = direct.copy()
    for t in range(len(direct) - 2, -1, -1):
        for i in range(total.shape[1]):
            for j in range(total.shape[1]):
                factor = transposed_transitions[t + 1, i, j]
                for k in range(total.shape[2]):
                    total[t, i, k] += factor * total[t + 1, j, k]
    return total
