"""Rounding weights to the bits that a device has."""

import numpy as np

from calib.base.arrays import Array
from devices.contract import Weights


def quantise(values: Array, bits: int, axis: int | None) -> tuple[Array, Array]:
    """Return `values` rounded to signed integers times a step, and that step, one along `axis`."""
    step = np.abs(values).max(axis, keepdims=True, initial=0) / (2.0 ** (bits - 1) - 1)
    step[step == 0] = 1
    return np.round(values / step) * step, step.ravel()


def round_weights(weights: Weights, bits: int) -> Weights:
    """Round both factors to `bits` bits, with one step for each channel."""
    return Weights(quantise(weights.decoders, bits, 1)[0], quantise(weights.mixing, bits, 0)[0])
