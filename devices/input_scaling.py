"""Keeping inputs within a device's limit, without changing what any neuron gets."""

import numpy as np

from calib.base.arrays import Array
from devices.contract import Weights
from devices.data_sheets import DeviceInfo


def within_input_limit(info: DeviceInfo, weights: Weights, inputs: Array) -> tuple[Weights, Array]:
    """Scale down each channel that would pass the limit, and scale its mixing up to match.

    Weights have one scale for each channel, so that does not change how they are rounded.
    """
    factors = channel_factors(info, inputs)
    if info.input_limit is None or (factors == 1).all():
        return weights, inputs
    return scaled_down(weights, factors), np.clip(
        inputs / factors, -info.input_limit, info.input_limit
    )


def channel_factors(info: DeviceInfo, inputs: Array) -> Array:
    """Return (m,), by how much to scale each channel down for `inputs`, (steps, m)."""
    peaks = np.abs(inputs).max(0, initial=0)
    # Powers of two are exact in floating point.
    return 2 ** np.ceil(np.log2(np.maximum(peaks / (info.input_limit or np.inf), 1)))


def scaled_down(weights: Weights, factors: Array) -> Weights:
    """Return the same weights on channels that hold less, by these factors."""
    return Weights(weights.decoders / factors[:, None], weights.mixing * factors)
