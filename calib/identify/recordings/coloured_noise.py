"""Models of a recording's noise: white, with or without a part that has been through a lowpass.

The synapse itself is such a lowpass for any noise at its input, and so is a scope.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.recordings.departures import Products

# The variance of the filtered part, over that of the white one.
_RATIOS = (0.02, 0.1, 0.5, 3.0, 30.0)
# What a filtered part must bring, in chi-squared.
_COST = 4.0


class NoiseModel(NamedTuple):
    """The filtered part's time constant, and its variance over that of the white part."""

    tau: float
    ratio: float


def noise_models(taus: list[float]) -> list[NoiseModel]:
    """Return white noise, and then mixtures with each of these time constants."""
    return [NoiseModel(1.0, 0.0), *(NoiseModel(tau, ratio) for tau in taus for ratio in _RATIOS)]


def whitened_products(times: Array, columns: Array, noise: NoiseModel) -> Products:
    """Return the products of `columns`, (samples, terms), once such noise has been made white."""
    white = columns.copy()
    log_determinant = _innovations(times, white, noise.tau, noise.ratio)
    return Products(white.T @ white, log_determinant + _COST * (noise.ratio > 0))


@compiled
def _innovations(times: Array, columns: Array, tau: float, ratio: float) -> float:
    """Replace each column by what a Kalman filter cannot foresee of it, in standard deviations."""
    state = np.zeros(columns.shape[1])
    variance, log_determinant = ratio, 0.0
    for i in range(len(times)):
        kept = np.exp(-(times[i] - times[max(i - 1, 0)]) / tau)
        variance = ratio + kept**2 * (variance - ratio)
        spread = variance + 1
        for j in range(len(state)):
            surprise = columns[i, j] - kept * state[j]
            state[j] = kept * state[j] + surprise * variance / spread + 1e-200
            columns[i, j] = surprise / np.sqrt(spread)
        variance /= spread
        log_determinant += np.log(spread)
    return log_determinant
