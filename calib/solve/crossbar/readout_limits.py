"""Using no more of a crossbar's neurons than its readout can follow."""

import numpy as np

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.model.tuning import TOP_CURRENT
from devices.data_sheets import DeviceInfo

# The share of a bus, or of a buffer, that a network may take on average.
_LOAD = 0.6
# A neuron in a network fires at about this share of its top rate.
_MEAN_SHARE = 0.45


def within_readout(usable: Array, model: ChipModel, info: DeviceInfo, run_time: float) -> Array:
    """Return (n,): `usable`, thinned until the readout carries a run of so many seconds.

    A neuron that is left out still fires as it does at rest, so the silent ones go first.
    """
    room = _LOAD * min(info.max_spike_rate or np.inf, (info.max_spikes or np.inf) / run_time)
    at_rest = model.tuning.at(model.rest)
    added = _MEAN_SHARE * model.tuning.at(np.full(len(usable), TOP_CURRENT)) - at_rest
    order = np.flatnonzero(usable)[np.argsort(added[usable], kind="stable")]
    count = np.flatnonzero(at_rest.sum() + np.cumsum(added[order]) <= room).max(initial=0) + 1
    return np.isin(np.arange(len(usable)), order[:count])
