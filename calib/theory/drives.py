"""What factorized weights ask of each synapse, and what a limit leaves of it."""

import math

import numpy as np

from calib.base.arrays import Array, batches, thinning
from calib.base.jit import compiled

_BLOCK_NEURONS = 128


def peak_drives(mixing: Array, channels: Array) -> Array:
    """Return (n,), the largest drive that `mixing`, (n, m), gives over `channels`, (steps, m)."""
    extremes = np.concatenate([channels.argmax(0), channels.argmin(0)])
    channels = np.vstack([channels[thinning(len(channels), 256)], channels[np.unique(extremes)]])
    # Neurons that are wired alike go together, so that each block meets only its own channels.
    order = np.argsort(np.argmax(mixing != 0, axis=1), kind="stable")
    peaks = np.zeros(len(mixing))
    for rows in batches(order, _BLOCK_NEURONS):
        block = mixing[rows]
        wired = block.any(0)
        peaks[rows] = np.abs(channels[:, wired] @ block[:, wired].T).max(0)
    return peaks


@compiled
def _mean_excess(mean: float, deviation: float) -> float:
    """Return the mean of the positive part of a Gaussian."""
    if abs(mean) >= 4 * deviation:
        return max(mean, 0.0)
    z = mean / deviation
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return deviation * density + mean * math.erfc(-z / math.sqrt(2)) / 2


@compiled
def clip_on_average(drives: Array, deviations: Array, limit: float) -> None:
    """Turn `drives`, (steps, n), into their means after Gaussian noise and clipping."""
    for t in range(len(drives)):
        for i in range(len(deviations)):
            drive = drives[t, i]
            above = _mean_excess(drive - limit, deviations[i])
            below = _mean_excess(-drive - limit, deviations[i])
            drives[t, i] = drive - above + below
