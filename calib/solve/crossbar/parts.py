"""The parts of a network on a crossbar, in each of which errors are fitted and cancelled."""

from collections.abc import Sequence

import numpy as np

from calib.base.arrays import Array
from calib.solve.correction import polynomial_degrees
from calib.solve.crossbar.placement import Placement
from calib.solve.residuals import MAX_JOINT_VALUES, Part

_OWN_DEGREE, _OWN_TERMS = 4, 20
_JOINT_DEGREE, _JOINT_TERMS = 2, 20
_MAX_READ = 24


def split_into_parts(placement: Placement, reads: Sequence[Array]) -> list[Part]:
    """Return the parts. Population i has sources that hold the values `reads[i]`."""
    groups = placement.layout.groups
    dimensions = placement.encoders.shape[1]
    shown = np.flatnonzero(~placement.is_gated).tolist()
    is_joint = dimensions <= MAX_JOINT_VALUES and len(shown) > 0
    parts = []
    for populations in [shown] if is_joint else [[i] for i in shown]:
        read = tuple(np.unique(np.concatenate([reads[i] for i in populations])).tolist())
        blocks = [([groups[i] for i in populations], _OWN_DEGREE, _OWN_TERMS)]
        blocks += [([read], _JOINT_DEGREE, _JOINT_TERMS)] * (len(read) <= _MAX_READ)
        degrees = np.unique(np.vstack([_degrees(*block, dimensions) for block in blocks]), axis=0)
        parts.append(Part(sorted(v for i in populations for v in groups[i]), degrees))
    return parts


def _degrees(groups: list[tuple[int, ...]], degree: int, most: int, dimensions: int) -> Array:
    values = [value for group in groups for value in group]
    local = polynomial_degrees(
        tuple(tuple(map(values.index, group)) for group in groups), degree, most
    )
    degrees = np.zeros((len(local), dimensions), int)
    degrees[:, values] = local
    return degrees
