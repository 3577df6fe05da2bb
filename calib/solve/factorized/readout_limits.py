"""Using no more neurons than the readout can follow."""

import numpy as np

from calib.base.arrays import Array
from calib.model.tuning import Tuning, mean_rates
from devices.data_sheets import DeviceInfo

# The share of a bus that a loop may take on average. Spikes come in bunches, and vary with the
# state.
_BUS_LOAD = 0.6


def within_bus(usable: Array, tuning: Tuning, info: DeviceInfo) -> Array:
    """Return (n,): `usable`, thinned evenly until the bus can carry their spikes."""
    if info.max_spike_rate is None:
        return usable
    cannot_be_silenced = tuning.rates[~usable, 0].sum()
    room = _BUS_LOAD * info.max_spike_rate - cannot_be_silenced
    rates = mean_rates(tuning)
    by_rate = np.flatnonzero(usable)[np.argsort(rates[usable], kind="stable")]
    count = int(np.clip(room / rates[usable].mean(), 1, len(by_rate)))
    chosen = by_rate[((np.arange(count) + 0.5) / count * len(by_rate)).astype(int)]
    return np.isin(np.arange(len(usable)), chosen)
