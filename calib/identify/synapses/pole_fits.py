"""Real poles, a delay and a gain, as one row of `Synapses`."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.synapses.uncertainty import standard_errors
from calib.model.readouts import BENCH
from calib.model.synapses import MAX_ORDER, Synapses
from calib.theory import series


def fitted_synapse(
    name: Array,
    taus: Array,
    delay: float,
    gain: float,
    covariance: Array,
    misfit: float,
    faults: dict[str, bool],
) -> Synapses:
    """Return a fit as one synapse. Its status is the first fault found, "noisy", or "ok".

    `covariance` is that of the time constants, the delay and the gain, in that order.
    """
    k = len(taus)
    polynomial = series.truncate(series.from_time_constants(taus), MAX_ORDER)
    jacobian = np.zeros((MAX_ORDER + 2, k + 2))
    for i in range(k):
        jacobian[1 : k + 1, i] = series.from_time_constants(np.delete(taus, i)) / gain
    jacobian[-1, k] = 1
    jacobian[:-1, k + 1] = -polynomial / gain**2
    errors, gain_error, lag_error = standard_errors(
        np.append(polynomial / gain, delay)[None], (jacobian @ covariance @ jacobian.T)[None]
    )
    relative_error = max(gain_error[0] / abs(gain), lag_error[0] / (taus.sum() + delay))
    faults = faults | {"noisy": not relative_error <= BENCH.max_error}
    return Synapses(
        ids=name,
        status=np.array([next((fault for fault, found in faults.items() if found), "ok")]),
        order=np.array([k]),
        gain=np.array([gain]),
        delay=np.array([delay]),
        polynomial=polynomial[None],
        coefficient_errors=np.where(np.arange(MAX_ORDER + 1) <= k, errors, 0),
        gain_error=gain_error,
        lag_error=lag_error,
        misfit=np.array([misfit]),
    )


def no_fit(name: Array, status: str) -> Synapses:
    """Return one synapse for which there is no fit."""
    blank = np.full(1, np.nan)
    return Synapses(
        ids=name,
        status=np.array([status]),
        order=np.zeros(1, int),
        gain=blank,
        delay=blank,
        polynomial=np.eye(1, MAX_ORDER + 1),
        coefficient_errors=np.full((1, MAX_ORDER + 1), np.nan),
        gain_error=blank,
        lag_error=blank,
        misfit=blank,
    )
