"""The poles of a recurrent loop through unlike synapses."""

import numpy as np
from scipy.linalg import block_diag

from calib.base.arrays import Array
from calib.theory.delay import legendre_delay

_PADE_ORDER = 6


def _state_space(time_constants: Array, delay: float) -> tuple[Array, Array, Array]:
    """Return A, b, c of a delay followed by a chain of lowpasses."""
    taus = time_constants[time_constants != 0].astype(complex)
    if delay < 1e-3 * abs(
        taus[0]
    ):  # Too short to matter, or a lead: it only changes the total lag.
        taus[0] += max(delay, -0.9 * abs(taus[0]))
        front, b = np.zeros((0, 0)), np.zeros(0)
    else:
        front, column = legendre_delay(delay, _PADE_ORDER)
        b = column[:, 0]
    a = block_diag(front, np.diag(-1 / taus) + np.diag(1 / taus[1:], -1))
    a[len(b), : len(b)] = 1 / taus[0]
    first = np.eye(len(taus))[0] / taus[0] * (not len(b))
    return a, np.concatenate([b, first]), np.eye(len(a))[-1]


def loop_poles(time_constants: Array, delays: Array, gains: Array) -> Array:
    """Return the roots of mean_g gains[g] H_g(s) = 1, in 1/s.

    Parameters
    ----------
    time_constants : (groups, k), padded with zeros
    delays : (groups,)
    gains : (groups,) the feedback for one mode, sum_j c_j lambda^j as programmed

    Notes
    -----
    One root should be the mode's own lambda. The others are what the paper's mapping adds for each
    further pole of the synapse, and can be unstable.
    """
    a, b, c = zip(*map(_state_space, time_constants, delays))
    into = np.concatenate([gain * column for gain, column in zip(gains, b)])
    return np.linalg.eigvals(block_diag(*a) + np.outer(into, np.concatenate(c)) / len(gains))
