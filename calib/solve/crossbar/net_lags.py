"""Leaving out the neurons whose adaptation cancels most of their synapses' lag.

Adaptation makes a neuron lead. A loop remembers by the lag that is left, and any error counts by
the inverse of that.
"""

import numpy as np

from calib.base.arrays import Array
from calib.model.chip import ChipModel

# Neurons are left out until this share of the lag is left on average, but this share always stays.
_WANTED_SHARE = 0.5
_KEPT_SHARE = 0.5


def net_lags(model: ChipModel) -> Array:
    """Return (n,) in seconds: the mean lag of a neuron's synapses, less its adaptation's lead."""
    is_usable = model.gains != 0
    lags = (model.lags * is_usable).sum(1) / is_usable.sum(1).clip(1)
    adaptation = model.tuning.adaptation
    return lags if adaptation is None else lags - adaptation.taus * model.tuning.adapted_shares


def with_enough_lag(usable: Array, model: ChipModel, lag: float) -> Array:
    """Return (n,): `usable`, without those that leave a network too little of its `lag`."""
    if model.tuning.adaptation is None:
        return usable
    lags = net_lags(model)
    order = np.flatnonzero(usable)[np.argsort(-lags[usable], kind="stable")]
    means = np.cumsum(lags[order]) / np.arange(1, len(order) + 1)
    count = max(np.count_nonzero(means >= _WANTED_SHARE * lag), round(_KEPT_SHARE * len(order)), 1)
    return np.isin(np.arange(len(usable)), order[:count])
