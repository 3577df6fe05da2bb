"""What the host sends down the channels: the inputs and their derivatives."""

import numpy as np

from calib.base.arrays import Array
from calib.solve.basis import ChannelBasis
from calib.solve.solution import Solution
from calib.theory.filters import derivatives, lowpass
from devices.data_sheets import DeviceInfo

# A step of full scale is spread so that its impulse peaks at about this many times the drive limit.
_IMPULSE_PEAK = 6


def derivative_lowpass(basis: ChannelBasis, info: DeviceInfo) -> float:
    """Return the time constant that each derivative of an input passes, in seconds.

    A jump in an input is an impulse in its derivative. Spread out, it keeps its area, where a limit
    would cut it off.
    """
    if info.drive_limit is None:
        return basis.derivative_lowpass
    return max(basis.derivative_lowpass, basis.time_unit / (_IMPULSE_PEAK * info.drive_limit))


def apply_input_matrices(
    matrices: Array,
    signals: Array,
    basis: ChannelBasis,
    info: DeviceInfo,
    dt: float,
    given_derivatives: Array | None = None,
) -> Array:
    """Return (steps, m): the sum over j of `matrices[j]` times derivative j of `signals`.

    Parameters
    ----------
    matrices : (k + 1, m, columns)
    signals : (steps, columns), the inputs and then the forcing
    given_derivatives : (j, steps, q) replaces derivatives 1..j of the inputs; any higher are zero
    """
    terms = derivatives(signals, len(matrices), dt, forward=basis.step > 0)
    if given_derivatives is not None:
        n_given, _, n_inputs = given_derivatives.shape
        for j, term in enumerate(terms[1:]):
            term[:, :n_inputs] = given_derivatives[j] if j < n_given else 0
    smoothing = derivative_lowpass(basis, info)
    for first in range(1, len(terms)):
        terms[first:] = [lowpass(term, smoothing, dt) for term in terms[first:]]
    return np.hstack(terms) @ np.hstack(list(matrices)).T


def channel_inputs(
    solution: Solution,
    inputs: Array,
    forcing: Array,
    dt: float,
    given_derivatives: Array | None = None,
) -> Array:
    """Return (steps, m), what the device gets for `inputs` (steps, q) and `forcing` (steps, d)."""
    signals = np.hstack([inputs, forcing])
    return apply_input_matrices(
        solution.input_matrices, signals, solution.basis, solution.info, dt, given_derivatives
    )
