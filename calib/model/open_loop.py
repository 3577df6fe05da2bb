"""Running the model of a chip with its loop open: on the spikes that the chip itself fired.

Every neuron's input is then known, so each one's rate can be compared with the chip's. That holds
however far the network has strayed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.sparse import csr_array, eye_array

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.simulator import simulate

# Sources' spikes are smoothed over this share of the time in which signals change.
_SMOOTHING = 0.2
# Rates are compared behind a Gaussian of this many lags, from so many lags after the start.
_COMPARED_LAGS, _START_LAGS = 0.4, 2.0
_GAUSSIAN_WIDTHS = 4
# Neighbouring rows of smoothed rates are worth one independent value in this many.
ROWS_PER_VALUE = 3.0
# Rates are not compared where a neuron is past this share of the top of its curve.
OVERSHOOT = 1.03


def channels_given(
    model: ChipModel, connections: Connections, rates: Array, sent: Array, step: float, time: float
) -> Array:
    """Return (steps, channels), if the neurons' rates are `rates` and the host's signals `sent`.

    Spikes are smoothed, but not signals that take the given `time` to change.
    """
    decoded = model.loop_gain * np.asarray(rates @ connections.decoders.T)
    width = _SMOOTHING * time / step
    # Smoothing what the first smoothing took away, too, leaves slow signals their whole size.
    once = gaussian_filter1d(decoded, width, axis=0, mode="nearest")
    channels = once + gaussian_filter1d(decoded - once, width, axis=0, mode="nearest")
    # The simulator takes channels for the host's, which do not pass the loop's delay.
    channels -= model.loop_delay * np.gradient(channels, step, axis=0)
    channels[:, channels.shape[1] - sent.shape[1] :] += sent
    return channels


def rates_given(
    models: Sequence[ChipModel], connections: Connections, channels: Sequence[Array], step: float
) -> list[Array]:
    """Return each model's rates, (steps, n), if its `channels` hold these values."""
    n = len(models[0].rest)
    opened = replace(connections, decoders=csr_array((channels[0].shape[1], n)))
    return simulate(models, opened, channels, eye_array(n, format="csr"), step)


def comparing_windows(steps: int, lag: float, step: float) -> csr_array:
    """Return (rows, steps): the averages over time in which rates are compared."""
    width = _COMPARED_LAGS * lag / step
    stride, reach = max(round(width), 1), int(np.ceil(_GAUSSIAN_WIDTHS * width))
    centres = np.arange(round(_START_LAGS * lag / step), steps - 2 * stride, stride)
    offsets = np.arange(-reach, reach + 1)
    columns = centres[:, None] + offsets
    weights = np.exp(-0.5 * (offsets / width) ** 2) * ((columns >= 0) & (columns < steps))
    weights /= weights.sum(1, keepdims=True)
    starts = len(offsets) * np.arange(len(centres) + 1)
    entries = weights.ravel(), columns.clip(0, steps - 1).ravel(), starts
    return csr_array(entries, shape=(len(centres), steps))


def within_curves(model: ChipModel, measured: Array, expected: Array) -> Array:
    """Return (rows, n), False where either rate is beyond those of the calibration."""
    highest = maximum_filter1d(np.maximum(measured, expected), 3, axis=0)
    return highest < OVERSHOOT * model.tuning.rates.max(1)
