"""Confidence intervals of scores."""

import numpy as np

from calib.base.arrays import Array


def half_interval(values: Array) -> float:
    """Return the half width of the 95% interval of the mean; NaN for a single value."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return np.nan
    return float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values)))
