"""A calibration after its neurons' lags, gains and thresholds have moved."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.model.calibration import Calibration

# A lag that is mostly delay cannot shrink far. Its poles are left this share.
_LEAST_FACTOR = 0.01


def shifted(calibration: Calibration, shifts: Array) -> Calibration:
    """Return the calibration after `shifts`, which are as in `ChipModel.drifted`.

    They have a row for each synapse or, if all neurons share them, for each receptor.
    """
    synapses, tuning = calibration.synapses, calibration.tuning
    assert tuning is not None
    log_lag, log_gain, threshold = np.nan_to_num(shifts).repeat(len(synapses) // len(shifts), 0).T
    # The poles make the whole change of the lag, and keep their ratios.
    of_poles = synapses.polynomial[:, 1] / synapses.lag
    factors = 1 + np.expm1(log_lag) / np.where(of_poles > 0, of_poles, np.inf)
    synapses, gains = synapses.slowed(factors.clip(_LEAST_FACTOR)), np.exp(log_gain)
    if tuning.rest is not None:
        tuning = replace(tuning, rest=tuning.rest - threshold[: len(tuning.rest)], quick_fit=None)
    else:  # The curves are against the drive, and so hold the gains.
        tuning = tuning.behind_gains(gains)
        if threshold.any():
            rates = tuning.at(tuning.drives.T - threshold * tuning.scale).T
            tuning = replace(tuning, rates=np.ascontiguousarray(rates, tuning.rates.dtype))
        if calibration.traits.through_soma:
            gains = 1.0
    return replace(
        calibration, synapses=replace(synapses, gain=synapses.gain * gains), tuning=tuning
    )
