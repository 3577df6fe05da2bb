"""Rounding decoders so that the errors of a population cancel."""

import numpy as np

from calib.base.arrays import Array


class DecoderRounder:
    """Rounds one decoder at a time, and passes each error on to those that are still to come.

    Rounding each to its nearest step would leave a smooth error, which a loop integrates.

    Parameters
    ----------
    moments : (functions, n) what a unit of each decoder adds to each smooth function
    rough_cost : the cost of changing one decoder by a unit, besides its smooth error
    """

    def __init__(self, moments: Array, rough_cost: float, bits: int) -> None:
        self._moments = moments.T
        self._largest = 2 ** (bits - 1) - 1
        # Neurons that matter least go last, since nothing makes up for their errors.
        self._order = np.argsort(-np.linalg.norm(moments, axis=0), kind="stable")
        self._gains = np.zeros_like(self._moments)
        inverse = np.eye(len(moments)) / rough_cost
        for i in self._order[::-1]:  # Sherman-Morrison, adding each neuron to those after it.
            direction = inverse @ self._moments[i]
            self._gains[i] = direction / (1 + self._moments[i] @ direction)
            inverse -= np.outer(self._gains[i], direction)

    def __call__(self, decoders: Array) -> Array:
        """Return `decoders`, (m, n), on the steps that the device will choose for them."""
        peak = np.abs(decoders).max(1, keepdims=True)
        step = np.where(peak > 0, peak, 1) / self._largest
        exact = decoders / step
        # The largest decoder of a channel sets its step, so it must stay as it is.
        sets_step = np.abs(decoders) == peak
        rounded = np.zeros_like(exact)
        smooth_error = np.zeros((len(exact), self._moments.shape[1]))
        for i in self._order:
            wanted = exact[:, i] - np.where(sets_step[:, i], 0, smooth_error @ self._gains[i])
            rounded[:, i] = np.clip(np.round(wanted), -self._largest, self._largest)
            smooth_error += np.outer(rounded[:, i] - exact[:, i], self._moments[i])
        return rounded * step
