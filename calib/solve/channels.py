"""What the host sends down the channels: the inputs and their derivatives."""

import numpy as np

from calib.base.arrays import Array
from calib.solve.mixing import Basis
from calib.solve.solution import Solution
from calib.theory.filters import derivatives, lowpass
from devices.contract import DeviceInfo


def feed(
    matrices: Array,
    pushes: Array,
    basis: Basis,
    info: DeviceInfo,
    dt: float,
    given: Array | None = None,
) -> Array:
    """Return (steps, m): `matrices`, (k + 1, m, columns), applied to the derivatives of `pushes`.

    `given`, (j, steps, q), replaces the first q columns' derivatives 1..j; any higher are zero.
    """
    terms = derivatives(pushes, len(matrices), dt, basis.step > 0)
    if given is not None:
        for j, term in enumerate(terms[1:]):
            term[:, : given.shape[2]] = given[j] if j < len(given) else 0
    if info.drive_limit is not None:
        # A jump in an input is an impulse in its derivative. Spread out, it keeps its area, where
        # the limit would cut it off.
        for first in range(1, len(terms)):
            terms[first:] = [
                lowpass(term, basis.unit / (6 * info.drive_limit), dt) for term in terms[first:]
            ]
    return np.hstack(terms) @ np.hstack(list(matrices)).T


def channel_inputs(
    solution: Solution, inputs: Array, forcing: Array, dt: float, given: Array | None = None
) -> Array:
    """Return (steps, m), what the device gets for `inputs` (steps, q) and `forcing` (steps, d)."""
    pushes = np.hstack([inputs, forcing])
    return feed(solution.input_matrices, pushes, solution.basis, solution.info, dt, given)
