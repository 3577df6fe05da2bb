"""A crossbar's error to first order, from the regressions of a few neurons.

It takes no simulation, and changes smoothly with the chip, so it suits a search. It is the error
before the adjustment cancels what neurons have in common, and serves only to compare chips.
"""

import numpy as np

from calib.model.calibration import Calibration
from calib.model.tuning import BURST_VARIANCE
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.crossbar.net_lags import net_lags
from calib.systems.base import System

_SAMPLE = 10
# Adaptation is taken to leave a loop at least this share of its lag.
_LEAST_LAG_SHARE = 0.05


def first_order_error(system: System, calibration: Calibration) -> float:
    """Return how far the state of a system that does not forget would stray over its task."""
    design = CrossbarDesign(system, calibration, "identified", split=False, sample=_SAMPLE)
    placement, duration = design.placement, design.system.task.duration
    layout, tuning = placement.layout, placement.tuning
    currents = placement.centres + np.linspace(-1, 1, 9)[:, None] * layout.scale
    powers = np.square(placement.value_decoders).sum(0)
    # The neurons' errors are independent, and each lasts for the whole task.
    slopes = np.square(placement.slopes_at(currents) * layout.scale).mean(0)
    of_currents = powers @ slopes * np.square(design.costs[:, 2]).mean()
    bursts = design.system.rms_frequency / (2 * np.pi)
    counts = tuning.irregularity * tuning.at(currents).mean(0) + BURST_VARIANCE * bursts
    lag = max(net_lags(design.model)[layout.used].mean(), _LEAST_LAG_SHARE * design.lag)
    return float(np.sqrt(of_currents + powers @ counts / duration) * duration / lag)
