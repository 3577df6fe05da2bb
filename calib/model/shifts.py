"""A calibration after its neurons' lags, gains and thresholds have moved."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.model.calibration import Calibration
from calib.model.synapses import MAX_ORDER, Synapses
from calib.theory import series


def shifted(calibration: Calibration, shifts: Array) -> Calibration:
    """Return the calibration after `shifts`, which are as in `ChipModel.drifted`.

    They have a row for each synapse or, if all neurons share them, for each receptor.
    """
    synapses, tuning = calibration.synapses, calibration.tuning
    assert tuning is not None
    log_lag, log_gain, threshold = np.nan_to_num(shifts).repeat(len(synapses) // len(shifts), 0).T
    synapses, gains = with_added_lag(synapses, synapses.lag * np.expm1(log_lag)), np.exp(log_gain)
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


def with_added_lag(synapses: Synapses, seconds: Array) -> Synapses:
    """Return synapses whose slowest pole is so much slower. A complex pair is slowed as a whole."""
    seconds, polynomial = np.nan_to_num(seconds), synapses.polynomial
    taus = series.to_time_constants(polynomial)
    is_pair = taus[:, :1].imag != 0
    taus[:, 0] = np.maximum(taus[:, 0].real + seconds, 0)
    factors = 1 + seconds[:, None] / np.where(is_pair, polynomial[:, 1:2], np.inf)
    scaled = polynomial * factors ** np.arange(MAX_ORDER + 1)
    return replace(synapses, polynomial=np.where(is_pair, scaled, series.from_time_constants(taus)))
