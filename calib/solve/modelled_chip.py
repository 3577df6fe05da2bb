"""The model that weights carry, so that any run of them can be checked without a board file."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.model.calibration import Calibration
from calib.model.chip import ChipModel


@dataclass(frozen=True, eq=False)
class ModelledChip:
    """The chip that some weights are right for. Times are those of the weights.

    Attributes
    ----------
    calibration : that they were solved from, without its raw measurements
    shifts : (receptors, 3) that all neurons had from it, when the weights last proved themselves
    offsets : (D,) what the loop then added to each represented value
    step : at which the model is compared with a run, in seconds
    quickest : the shortest time in which the system's signals change, in seconds
    power : the mean square that errors on the task are relative to
    drive_noise : as in `Connections`
    """

    calibration: Calibration
    shifts: Array
    offsets: Array
    step: float
    quickest: float
    power: float
    drive_noise: Array | None = None

    @cached_property
    def model(self) -> ChipModel:
        """The calibration's, with the `shifts`."""
        return self.calibration.model.shifted(self.shifts)

    def moved(self, shifts: Array, offsets: Array | float = 0.0) -> "ModelledChip":
        """Return the chip after further shifts, (3,) or (receptors, 3)."""
        return replace(self, shifts=self.shifts + shifts, offsets=self.offsets + offsets)

    def of_calibration(self, calibration: Calibration) -> "ModelledChip":
        """Return the same for another calibration, from which the chip has not shifted."""
        return replace(
            self,
            calibration=calibration.without_measurements(),
            shifts=np.zeros_like(self.shifts),
            offsets=np.zeros_like(self.offsets),
        )
