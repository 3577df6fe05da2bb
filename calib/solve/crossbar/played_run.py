"""A run of a wiring on the chip, in the form in which the model is compared with it."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means
from calib.solve.crossbar.wiring import Wiring
from devices.contract import DeviceInfo, Spikes


def binned_rates(spikes: Spikes, n: int, dt: float, step: float, steps: int) -> Array:
    """Return (steps, n) in Hz. A spike counts at the end of its `dt`, shared between two steps."""
    place = np.clip((spikes.steps + 1) * dt / step - 0.5, 0, steps - 1)
    before = place.astype(int)
    size, first = (steps + 1) * n, before * n + spikes.neurons
    counts = np.bincount(first, 1 + before - place, size) + np.bincount(
        first + n, place - before, size
    )
    return counts.reshape(-1, n)[:steps] / step


class PlayedRun(NamedTuple):
    """The neurons' and the lines' rates in Hz, (steps, n) and (steps, lines), with the settling."""

    rates: Array
    sent: Array

    @classmethod
    def of(
        cls, wiring: Wiring, info: DeviceInfo, channels: Array, spikes: Spikes, step: float
    ) -> "PlayedRun":
        """Return the run for `channels` at the chip's step, in which it fired these `spikes`."""
        sent = wiring.host_inputs(channels, info, info.dt)
        from_start = Spikes(spikes.steps + len(sent) - len(channels), spikes.neurons)
        sent = block_means(sent, round(step / info.dt))
        kept = from_start.steps < len(sent) * round(step / info.dt)
        within = Spikes(from_start.steps[kept], from_start.neurons[kept])
        return cls(binned_rates(within, info.n_neurons, info.dt, step, len(sent)), np.asarray(sent))
