"""The useful weights, and rounding to them."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from calib.model.chip import ChipModel
from calib.model.weight_map import WeightMap
from devices.data_sheets import CrossbarLimits

# A weight is of use once it acts as this share of a usual step from one level to the next.
_USEFUL_STEP = 0.3


def weight_map_of(model: ChipModel, limits: CrossbarLimits) -> WeightMap:
    """Return the model's weight map, or else that of weights which equal their codes."""
    top_level = max(receptor.levels for receptor in limits.receptors)
    return model.weight_map or WeightMap.proportional(
        len(model.rest), len(limits.receptors), top_level
    )


class Ladder(NamedTuple):
    """Each receptor's useful weights, from the least to the largest, and their effective values.

    Attributes
    ----------
    levels, values : (receptors, k) rising; weights between two levels are interpolated
    is_signed : (receptors,)
    """

    levels: Array
    values: Array
    is_signed: Array

    @classmethod
    def of(cls, limits: CrossbarLimits, weight_map: WeightMap) -> "Ladder":
        """Return the ladder of a chip."""
        levels, values = [], []
        for index, receptor in enumerate(limits.receptors):
            own = np.append(1, weight_map.levels[1:]).clip(max=receptor.levels)
            sizes = weight_map.of_levels(index, own)
            first = np.argmax(sizes >= _USEFUL_STEP * sizes[-1] / own[-1])
            levels.append(own.clip(own[first]))
            values.append(np.maximum.accumulate(weight_map.of_levels(index, levels[-1])))
        is_signed = np.array([receptor.sign == 0 for receptor in limits.receptors])
        return cls(np.array(levels), np.array(values), is_signed)

    def stepped(self, receptors: Array, weights: Array, steps: Array) -> Array:
        """Return the weights so many rungs higher. The rung below the least useful weight is 0."""
        rungs = self.rungs(receptors, weights) + steps
        skipped = self.levels[receptors, 0].astype(int) - 1
        return np.sign(rungs) * (np.abs(rungs) + skipped)

    def rungs(self, receptors: Array, weights: Array) -> Array:
        """Return the rung of each weight, counted from 0."""
        skipped = self.levels[receptors, 0].astype(int) - 1
        return np.sign(weights) * np.maximum(np.abs(weights) - skipped, 0)

    @property
    def top_rungs(self) -> Array:
        """(receptors,) the rung of the largest weight."""
        return (self.levels[:, -1] - self.levels[:, 0]).astype(int) + 1


@inlined
def _interpolated(x: float, given: Array, wanted: Array, row: int) -> float:
    above = 1
    while above < given.shape[1] - 1 and given[row, above] < x:
        above += 1
    low, width = given[row, above - 1], given[row, above] - given[row, above - 1]
    share = min(max((x - low) / width, 0.0), 1.0) if width > 0 else 0.0
    return wanted[row, above - 1] + share * (wanted[row, above] - wanted[row, above - 1])


@compiled
def nearest_weight(ladder: Ladder, receptor: int, value: float) -> tuple[int, float]:
    """Return the code whose effective weight is nearest to `value`, and that weight."""
    levels, values, is_signed = ladder
    size = abs(value) if is_signed[receptor] else value
    if size < values[receptor, 0] / 2:
        return 0, 0.0
    level = np.rint(_interpolated(size, values, levels, receptor))
    sign = 1 if value > 0 else -1
    return sign * int(level), sign * _interpolated(level, levels, values, receptor)
