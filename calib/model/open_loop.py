"""Running the model of a chip with its loop open: on the spikes that the chip itself fired.

Every neuron's input is then known, so each one's rate can be compared with the chip's. That holds
however far the network has strayed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array, eye_array

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.simulator import simulate

# Sources' spikes are smoothed over this share of the typical lag.
_SMOOTHING = 0.2


def rates_given(
    models: Sequence[ChipModel], connections: Connections, rates: Array, sent: Array, step: float
) -> list[Array]:
    """Return each model's rates, (steps, n), if the neurons' are `rates` and the host's `sent`."""
    width = _SMOOTHING * float(np.median(models[0].lags)) / step
    # Smoothing what the first smoothing took away, too, leaves slow signals their whole size.
    once = gaussian_filter1d(rates, width, axis=0, mode="nearest")
    smooth = once + gaussian_filter1d(rates - once, width, axis=0, mode="nearest")
    channels = np.asarray(smooth @ connections.decoders.T)
    channels[:, channels.shape[1] - sent.shape[1] :] += sent
    opened = replace(connections, decoders=csr_array(connections.decoders.shape))
    readout = eye_array(rates.shape[1], format="csr")
    return simulate(models, opened, [channels] * len(models), readout, step)
