"""The standard systems, by which one chip, or one setting of it, is compared with another."""

import numpy as np

from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task


def standard_systems(scale: float = 1.0) -> dict[str, LinearSystem]:
    """Return a 1 Hz integrator and a 2 Hz oscillator, for a chip with this time scale."""
    omega, times = 2 * np.pi / scale, (2 * scale, 0.02 * scale)
    sine, kick = Signal("sine", 0.35 * omega, 1 / scale), Signal("kick", 0.8, 5 / scale)
    turning = [[-0.5 / scale, -2 * omega], [2 * omega, -0.5 / scale]]
    return {
        "integrator": LinearSystem([[0.0]], [[1.0]], task=Task((sine,), *times)),
        "oscillator": LinearSystem(turning, [[1], [0]], task=Task((kick,), *times)),
    }
