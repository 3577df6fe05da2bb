"""Rounding weights to the bits that a device has."""

import numpy as np

from calib.base.arrays import Array
from devices.contract import Weights
from devices.data_sheets import DeviceInfo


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


def mixing_step(info: DeviceInfo, column: Array) -> float:
    """Return the step whose multiples the device holds exactly in this column; 0 if all are."""
    bits = info.weight_bits
    step = np.abs(column).max() / (2.0 ** (bits - 1) - 1) if bits else 0.0
    if info.drive_step is not None:
        step = info.drive_step * 2 ** np.ceil(np.log2(max(step / info.drive_step, 1)))
    return float(step)


def round_mixing(info: DeviceInfo, mixing: Array) -> Array:
    """Return `mixing`, (n, m), with each column on the steps that the device holds exactly."""
    rounded = mixing.copy()
    for column in rounded.T:
        if step := mixing_step(info, column):
            column[:] = np.round(column / step) * step
    return rounded
