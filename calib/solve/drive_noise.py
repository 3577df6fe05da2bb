"""The noise that single spikes give a drive. It matters where the drive is clipped."""

import numpy as np

from calib.base.arrays import Array, thinning
from calib.model.connections import Connections
from calib.model.tuning import Tuning
from calib.solve.layout import Layout
from calib.systems.base import System
from devices.contract import Weights


def drive_noise(
    weights: Weights | Connections, system: System, layout: Layout, tuning: Tuning, dt: float
) -> Array:
    """Return (n,), the deviation that the spikes of one step give each drive on the task."""
    if not dt:
        return np.zeros(len(weights.mixing))
    inputs, states, _ = system.coarse_run
    values = system.represented_values(states, inputs)[thinning(len(states), 97)]
    chance = np.clip(tuning.at(values @ layout.scaled_encoders.T).mean(0) * dt, 0, 1)
    covariance = (weights.decoders * chance * (1 - chance)) @ weights.decoders.T / dt**2
    return np.sqrt(np.maximum(((weights.mixing @ covariance) * weights.mixing).sum(1), 0))
