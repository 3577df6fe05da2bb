"""How far single connections differ from their weights.

The probe drives each receptor through several groups of lines, and a neuron's fit has a gain for
each group. Those gains scatter by more than their noise, as far as the connections do.
"""

from collections.abc import Sequence

import numpy as np

from calib.base.arrays import Array

_CANDIDATES = np.geomspace(1e-3, 0.5, 64)


def likeliest_deviation(posteriors: Sequence[tuple[Array, Array]], prior: float) -> float:
    """Return the deviation of the groups' gains that has the highest marginal likelihood.

    `posteriors` are their means and covariances in some neurons, under a normal `prior`.
    """
    evidence = np.zeros(len(_CANDIDATES))
    for means, covariance in posteriors:
        variances, directions = np.linalg.eigh(covariance)
        # What the data alone say, along each direction.
        precisions = np.maximum(1 / variances - 1 / prior**2, 0)
        pulls = means @ directions / variances * (precisions > 0)
        spread = 1 + np.outer(_CANDIDATES**2, precisions)
        evidence += (np.outer(_CANDIDATES, pulls) ** 2 / spread - np.log(spread)).sum(1)
    return float(_CANDIDATES[np.argmax(evidence)])
