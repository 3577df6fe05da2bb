"""Whether a crossbar's weights have a growing mode that represents nothing."""

import numpy as np

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.solve.crossbar.placement import Placement

# Small changes are followed for this many of the slowest time constants, in steps of the fastest.
_TAUS = 12
_STEP_TAUS = 0.25
_MAX_STEPS = 600


def stray_growth(
    model: ChipModel, connections: Connections, placement: Placement, states: Array
) -> float:
    """Return how fast, in 1/s, the least stable mode that represents nothing grows.

    This is a power iteration on the loop, linearised at each of `states`, (count, D). What the
    neurons decode is projected out in each step.
    """
    used = placement.layout.used
    slopes = placement.slopes_at(placement.centres + states @ placement.encoders.T).T
    matrix = connections.mixing @ connections.decoders
    step = _STEP_TAUS * np.quantile(model.taus[used], 0.02)
    count = min(round(_TAUS * np.median(model.taus[used], 0).max() / step), _MAX_STEPS)
    shares = -np.expm1(-step / model.taus.T)[..., None]
    gains = model.gains.T[..., None]
    currents = np.random.default_rng(0).standard_normal((len(gains), *slopes.shape)) + 1
    growth = np.zeros(len(states))
    for t in range(count):
        levels = currents.sum(0)
        levels -= placement.encoders @ (placement.value_decoders @ (slopes * levels))
        drives = (matrix @ (slopes * levels)).reshape(currents.shape) * gains
        currents += shares * (drives - currents)
        size = np.sqrt((currents[:, used] ** 2).sum((0, 1))) + 1e-300
        currents /= size
        growth += np.log(size) * (t >= count // 2)
    return float(growth.max() / ((count - count // 2) * step))
