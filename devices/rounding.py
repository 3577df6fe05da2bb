"""Rounding weights to the bits that a device has."""

import numpy as np

from calib.base.arrays import Array
from devices.contract import Weights


def quantise(values: Array, bits: int, axis: int | None) -> tuple[Array, Array]:
    """Return `values` rounded to signed integers times a step, and the steps.

    All values along `axis` share one step; with None, the whole array does.
    """
    largest_integer = 2.0 ** (bits - 1) - 1
    step = np.abs(values).max(axis, keepdims=True, initial=0) / largest_integer
    step[step == 0] = 1
    return np.round(values / step) * step, step.ravel()


def round_weights(weights: Weights, bits: int) -> Weights:
    """Round both factors to `bits` bits, with one step for each channel."""
    decoders, _ = quantise(weights.decoders, bits, axis=1)
    mixing, _ = quantise(weights.mixing, bits, axis=0)
    return Weights(decoders, mixing)
