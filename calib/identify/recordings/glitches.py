"""Fitting a waveform past the short bursts with which a readout may spoil it."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import median_filter

from calib.base.arrays import Array
from calib.identify.recordings.input_readings import InputReading
from calib.identify.recordings.waveform import Waveform, WaveformFit, sample_noise

# A glitch is a burst shorter than half of this many samples. No more than a share are glitches.
_GLITCH_WINDOW = 7
_MAX_GLITCH_SHARE = 0.02


def fit_past_glitches(
    times: Array, values: Array, reading: InputReading, fit: Callable[[Waveform], WaveformFit]
) -> tuple[Waveform, WaveformFit, Array]:
    """Return the data without glitches, the fit to them, and which samples were kept."""
    smooth = median_filter(values, _GLITCH_WINDOW, mode="mirror")
    good = np.abs(values - smooth) <= 1.5 * np.ptp(smooth) + 8 * sample_noise(values)
    # The peak after a pulse stands out too, but is real.
    if len(reading.times) < len(times) / 4:
        after = np.searchsorted(times, reading.times)[:, None] + np.arange(3)
        good[after[after < len(times)]] = True
    # Nothing else shows the level before an early edge, so no other sample could contradict these.
    is_needed = _before_an_early_edge(times, reading)
    good |= is_needed
    for attempt in range(3):
        data = Waveform(times[good], values[good], reading)
        model = fit(data)
        residual = values - data.predict(model, times)
        limit = 6 * sample_noise(model.residual) + 0.02 * np.ptp(smooth)
        # A glitch is a short burst; a long run of large errors is the model's fault, and stays.
        stray = np.abs(residual - median_filter(residual, _GLITCH_WINDOW, mode="mirror")) > limit
        # It also stands out from its neighbours, whatever the model says.
        stray &= (np.abs(residual) > limit) & (values != smooth) & ~is_needed
        if attempt == 2 or (stray == ~good).all() or stray.mean() > _MAX_GLITCH_SHARE:
            break
        good = ~stray
    return data, model, good


def _before_an_early_edge(times: Array, reading: InputReading) -> Array:
    """Return (samples,): True before the input first jumps, if that is within a glitch's length."""
    levels = reading.at(times)
    is_before = times <= reading.times[0]
    is_before |= np.cumsum(np.abs(levels - reading.before) > 0.5 * np.ptp(levels)) == 0
    return is_before & (is_before.sum() <= _GLITCH_WINDOW // 2)
