"""What each knob does to the typical neuron, learnt from readings with no assumed direction."""

import numpy as np

from calib.base.arrays import Array
from calib.probe.trim.search import quantities_of
from devices.data_sheets import DeviceInfo

# Deviations of a knob's slope over its whole range: on what it is for, on a gain that it may well
# move too, and on anything else.
_OWN_SLOPE, _SIDE_SLOPE, _FOREIGN_SLOPE = 8.0, 3.0, 0.05
# A slope may change by this share of itself over the whole range.
_CURVATURE = 0.3
# The error of a reading of the typical neuron, and the least change that shows a knob's effect.
_READING_ERROR = 0.03
_CLEAR_CHANGE = 3 * _READING_ERROR


class KnobCurves:
    """Each quantity of a reading, as a sum of one curve for each knob.

    A knob's place runs from 0 to 1 over its codes. The quantities are the logarithms of the time
    constants and of the gains, and the threshold.

    Each curve is a Gaussian process whose slope wanders, which makes it a cubic smoothing spline
    (Wahba, 1978). So it goes on straight beyond the places that were read.

    Attributes
    ----------
    own : (knobs, quantities) True for what a knob is for
    """

    def __init__(self, info: DeviceInfo, start: Array) -> None:
        count = len(info.nominal_taus)
        self._start = start
        self._places = np.zeros((0, len(start)))
        self._values = np.zeros((0, 2 * count + 1))
        self._weights = self._values.copy()
        self.own = np.zeros((len(info.knobs), 2 * count + 1), bool)
        slopes = np.full(self.own.shape, _FOREIGN_SLOPE)
        for k, knob in enumerate(info.knobs):
            own = np.array(quantities_of(knob, info))
            self.own[k, own] = True
            is_somas = knob.moves in ("threshold", "adaptation")
            slopes[k, slice(count, None) if is_somas else count + own % count] = _SIDE_SLOPE
        slopes[self.own] = _OWN_SLOPE
        self._variances = slopes**2

    def _covariances(self, places: Array) -> Array:
        """Return (readings, quantities), between each reading and one at `places`."""
        here, there = places - self._start, self._places - self._start
        near, far = np.minimum(abs(here), abs(there)), np.maximum(abs(here), abs(there))
        wandering = (here * there > 0) * near**2 * (far / 2 - near / 6)
        return 1e4 + (here * there + _CURVATURE**2 * wandering) @ self._variances

    def take(self, places: Array, values: Array) -> None:
        """Add a reading, in which NaN stands for a quantity that did not show."""
        self._places = np.vstack([self._places, places])
        self._values = np.vstack([self._values, values])
        covariances = np.array([self._covariances(x) for x in self._places])
        self._weights = np.zeros(self._values.shape)
        for quantity, read in enumerate(self._values.T):
            known = np.flatnonzero(np.isfinite(read))
            among = covariances[known][:, known, quantity] + _READING_ERROR**2 * np.eye(len(known))
            self._weights[known, quantity] = np.linalg.solve(among, read[known])

    def at(self, places: Array) -> Array:
        """Return (quantities,), what a reading at these places should show."""
        return (self._covariances(places) * self._weights).sum(0)

    @property
    def is_known(self) -> Array:
        """(quantities,) True for those that any reading has shown."""
        return np.isfinite(self._values).sum(0) > 0

    @property
    def has_effect(self) -> Array:
        """(knobs,) True where a knob has clearly changed something."""
        ends = np.array([self._places.min(0), self._places.max(0)])
        alone = np.eye(len(self._start), dtype=bool)
        values = [[self.at(np.where(own, end, self._start)) for end in ends] for own in alone]
        return np.ptp(values, axis=1).max(1) > _CLEAR_CHANGE
