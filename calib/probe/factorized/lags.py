"""The speed of a chip's synapses, by which stimuli are designed."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.model.synapses import Synapses

# "Nearly the longest" lag is this quantile, so that a few outliers do not slow every probe.
SLOWEST_QUANTILE = 0.98


class Lags(NamedTuple):
    """The median c_1 / c_0 of a chip and nearly the longest, in seconds."""

    typical: float
    slowest: float

    @classmethod
    def of(cls, synapses: Synapses) -> "Lags":
        """Return those of the usable synapses."""
        lags = synapses.lag[synapses.ok]
        return cls(float(np.median(lags)), float(np.quantile(lags, SLOWEST_QUANTILE)))


def lag_of_each(synapses: Synapses) -> Array:
    """Return (n,): each synapse's lag, with the median for those that cannot be used."""
    return np.where(synapses.ok, synapses.lag, Lags.of(synapses).typical)
