"""The size and band of a task's inputs, which is all that training takes from them."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.systems.base import System

# What neurons add depends on frequency, so a periodic input is trained on noise near its own: from
# this share of the top of its band.
PERIODIC_LOW = 0.4


class TypicalInputs(NamedTuple):
    """Each is (q,). An input keeps within `middle` +- `swing`, and below `bands` Hz."""

    rms: Array
    middle: Array
    swing: Array
    bands: Array

    @classmethod
    def of(cls, system: System) -> "TypicalInputs":
        """Return those of a rehearsal of the system's task."""
        inputs = system.coarse_run.inputs
        rms = np.sqrt((inputs**2).mean(0))
        middle = (inputs.max(0) + inputs.min(0)) / 2
        # A band reaches a little past the task's, but not far past the state's own.
        state_hertz = system.rms_frequency / (2 * np.pi)
        bands = [min(1.4 * signal.frequency, 2 * state_hertz) for signal in system.task.signals]
        return cls(
            rms=np.where(rms > 0, rms, rms.max(initial=0)),
            middle=middle,
            swing=1.08 * np.ptp(inputs, axis=0) / 2 + 0.05 * np.abs(middle),
            bands=np.array(bands),
        )
