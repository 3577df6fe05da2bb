"""A crossbar's effective weights: by their code, and by the slot that they sit in."""

from dataclasses import dataclass, field

import numpy as np

from calib.base.arrays import SHARED, Array

# A faulty slot has a factor of 0. Before format 4 it has what was measured: less than this.
_WEAKEST_SLOT = 0.15


@dataclass(frozen=True, eq=False)
class WeightMap:
    """A weight w acts as a weight of `values` at w, times its slot's factor.

    Attributes
    ----------
    levels : (k,) rising from 0. Values between them are interpolated, and a weight's sign is kept.
    values : (receptors, k)
    slot_factors : (n, slots); with no columns on a chip without slots
    """

    levels: Array = field(metadata=SHARED)
    values: Array = field(metadata=SHARED)
    slot_factors: Array

    @classmethod
    def proportional(cls, n: int, n_receptors: int, top_level: int) -> "WeightMap":
        """Return that of a chip on which each weight equals its code."""
        levels = np.array([0.0, top_level])
        return cls(levels, np.tile(levels, (n_receptors, 1)), np.ones((n, 0)))

    @property
    def is_proportional(self) -> bool:
        """Whether, slots aside, each weight equals its code."""
        return bool((self.values == self.levels).all())

    @property
    def is_faulty(self) -> Array:
        """(n, slots) True for slots that no weight is put in."""
        return self.slot_factors < _WEAKEST_SLOT

    def of_levels(self, receptors: Array | int, weights: Array) -> Array:
        """Return the effective `weights` on these receptors, in a slot of factor 1."""
        effective = np.zeros(np.shape(weights))
        for receptor, values in enumerate(self.values):
            own = np.broadcast_to(receptors == receptor, effective.shape)
            effective[own] = np.interp(np.abs(weights[own]), self.levels, values)
        return np.sign(weights) * effective

    def of_slots(self, targets: Array | int, slots: Array | None) -> Array | float:
        """Return the factors of some neurons' slots."""
        if slots is None or not self.slot_factors.size:
            return 1.0
        return self.slot_factors[targets, slots]
