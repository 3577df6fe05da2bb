"""The poles of a recurrent loop through unlike synapses."""

import numpy as np
from scipy.linalg import block_diag

from calib.base.arrays import Array
from calib.theory.delay import legendre_delay

_PADE_ORDER = 6
# A delay below this share of the slowest time constant only adds to the total lag.
_NEGLIGIBLE_DELAY = 1e-3


def _state_space(time_constants: Array, delay: float) -> tuple[Array, Array, Array]:
    """Return A, b, c of a delay followed by a chain of lowpasses."""
    taus = time_constants[time_constants != 0].astype(complex)
    has_delay = delay >= _NEGLIGIBLE_DELAY * abs(taus[0])
    if not has_delay:  # It may be a lead, which must leave the pole stable.
        taus[0] += max(delay, -0.9 * abs(taus[0]))
    a = np.diag(-1 / taus) + np.diag(1 / taus[1:], -1)
    b = np.eye(len(taus))[0] / taus[0]
    if has_delay:
        delay_a, delay_b = legendre_delay(delay, _PADE_ORDER)
        a = block_diag(delay_a, a)
        a[_PADE_ORDER, :_PADE_ORDER] = 1 / taus[0]  # The delay's output is the sum of its states.
        b = np.concatenate([delay_b[:, 0], np.zeros(len(taus))])
    return a, b, np.eye(len(a))[-1]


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
    feedback = np.concatenate([gain * column for gain, column in zip(gains, b)])
    return np.linalg.eigvals(block_diag(*a) + np.outer(feedback, np.concatenate(c)) / len(gains))
