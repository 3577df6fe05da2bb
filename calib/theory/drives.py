"""What factorized weights ask of each synapse, and what a limit leaves of it."""

import numpy as np
from scipy.special import ndtr

from calib.base.arrays import Array, batches, thinning


def peak_drives(mixing: Array, channels: Array) -> Array:
    """Return (n,), each neuron's largest drive over `channels`, (steps, m)."""
    extremes = np.concatenate([channels.argmax(0), channels.argmin(0)])
    rows = np.vstack([channels[thinning(len(channels), 256)], channels[extremes]])
    return np.concatenate([np.abs(part @ rows.T).max(1) for part in batches(mixing, 4096)])


def clipped_away(mean: Array, deviation: Array, limit: float) -> Array:
    """Return the mean that clipping at +-`limit` takes off a drive with Gaussian noise."""

    def mean_excess(distance: Array) -> Array:
        z = np.clip(distance / deviation, -10, 10)
        return deviation * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + distance * ndtr(z)

    return mean_excess(mean - limit) - mean_excess(-mean - limit)
