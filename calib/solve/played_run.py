"""A run of weights on the chip, in the form in which the model is compared with it."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means
from calib.base.jit import compiled
from calib.solve.program import Program
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo


@compiled
def _binned_counts(steps: Array, neurons: Array, n: int, block: int, bins: int) -> Array:
    """Return (bins, n). A spike counts at the end of its step, shared between two bins."""
    counts = np.zeros((bins + 1, n))
    for k in range(len(steps)):
        if steps[k] < bins * block:
            place = min(max((steps[k] + 1) / block - 0.5, 0), bins - 1)
            before = int(place)
            counts[before, neurons[k]] += 1 + before - place
            counts[before + 1, neurons[k]] += place - before
    return counts[:bins]


class PlayedRun(NamedTuple):
    """The neurons' rates in Hz, (steps, n), and what the host sent, with any settling."""

    rates: Array
    sent: Array

    @classmethod
    def of(
        cls, program: Program, info: DeviceInfo, channels: Array, spikes: Spikes, step: float
    ) -> "PlayedRun":
        """Return the run for `channels` at the chip's step, in which it fired these `spikes`."""
        sent = program.host_inputs(channels, info, info.dt)
        steps = spikes.steps.astype(np.int64) + len(sent) - len(channels)
        block = round(step / info.dt)
        sent = block_means(sent, block)
        neurons = spikes.neurons.astype(np.int64, copy=False)
        return cls(_binned_counts(steps, neurons, info.n_neurons, block, len(sent)) / step, sent)
