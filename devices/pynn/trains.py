"""From the spike trains that PyNN records to the contract's spikes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from calib.base.arrays import Array
from devices.contract import Spikes


def spikes_of(trains: Iterable[Any], to_steps: Callable[[Array], Array], steps: int) -> Spikes:
    """Return the spikes that fall within a run. `to_steps` takes times in milliseconds.

    A silent neuron may have no train, so each is known by its index in the population.
    """
    times, neurons = [np.zeros(0)], [np.zeros(0, int)]
    for train in trains:
        times.append(train.rescale("ms").magnitude)
        neurons.append(np.full(len(times[-1]), int(train.annotations["source_index"])))
    fired = to_steps(np.concatenate(times)).astype(int)
    kept = (fired >= 0) & (fired < steps)
    return Spikes(fired[kept], np.concatenate(neurons)[kept])
