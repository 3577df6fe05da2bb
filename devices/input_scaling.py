"""Keeping inputs within a device's limit, without changing what any neuron gets."""

import numpy as np

from calib.base.arrays import Array
from devices.contract import DeviceInfo, Weights


def within_input_limit(info: DeviceInfo, weights: Weights, inputs: Array) -> tuple[Weights, Array]:
    """Scale down each channel that would pass the limit, and scale its mixing up to match.

    Weights have one scale for each channel, so that does not change how they are rounded.
    """
    peaks = np.abs(inputs).max(0, initial=0)
    if info.input_limit is None or peaks.max(initial=0) <= info.input_limit:
        return weights, inputs
    # Powers of two are exact in floating point.
    factors = 2 ** np.ceil(np.log2(np.maximum(peaks / info.input_limit, 1)))
    scaled = Weights(weights.decoders / factors[:, None], weights.mixing * factors)
    return scaled, np.clip(inputs / factors, -info.input_limit, info.input_limit)
