"""Predicting a board's rates along an ideal run, from its calibration alone."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, take
from calib.model.tuning import Tuning
from calib.theory.drives import clip_on_average
from calib.theory.filters import lowpass_each

# Steps times neurons that are held at once.
_BATCH_SAMPLES = 2**18

# A neuron has started to fire at this share of a typical top rate.
_ONSET = 0.1


@dataclass(frozen=True, eq=False)
class RateModel:
    """The used neurons of a board, behind one mixing matrix.

    With exact weights and no limit, a neuron's current is its encoder times the represented values.
    Any other drive, from rounding or clipping, passes its synapse and adds to that.

    Attributes
    ----------
    scaled_encoders : (n, D)
    exact, actual : (n, m) the mixing that would invert each synapse, and the one that is programmed
    lags : (n,) of the synapses, in seconds
    drive_noise : (n,) the deviation of each drive within one step, from the spikes fed back
    """

    tuning: Tuning
    scaled_encoders: Array
    exact: Array
    actual: Array
    lags: Array
    drive_noise: Array
    drive_limit: float | None

    def rates(self, values: Array, channels: Array, dt: float, rows: Array) -> Array:
        """Return (rows, n) in Hz, for values (steps, D) and the ideal channels (steps, m)."""
        size = max(_BATCH_SAMPLES // len(values), 1)
        parts = (take(self, slice(start, start + size)) for start in range(0, len(self.lags), size))
        return np.hstack([part._rates(values, channels, dt, rows) for part in parts])

    def _rates(self, values: Array, channels: Array, dt: float, rows: Array) -> Array:
        currents = values @ self.scaled_encoders.T
        if self.drive_limit is not None or (self.actual != self.exact).any():
            drives = channels @ self.actual.T
            if self.drive_limit is not None:
                clip_on_average(drives, self.drive_noise, self.drive_limit)
            currents += lowpass_each(drives - channels @ self.exact.T, self.lags, dt)
        return self.tuning.along(currents, dt, rows).astype(np.float32)


def count_bursts(rates: Array, top_rate: float) -> Array:
    """Return (n,), how often each neuron starts and stops along `rates`, (steps, n)."""
    firing = np.clip(rates / (_ONSET * top_rate + 1e-9), 0, 1)
    return np.abs(np.diff(firing, axis=0)).sum(0) / 2
