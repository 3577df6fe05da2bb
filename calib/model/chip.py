"""A chip in rates, as its calibration describes it. Both kinds of chip have this one model."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.model.nonlinearity import Nonlinearity
from calib.model.tuning import Tuning
from calib.model.weight_map import WeightMap


@dataclass(frozen=True, eq=False)
class ChipModel:
    """A neuron's current is its `rest` plus the outputs of its synapses, one for each receptor.

    A synapse filters its drive by gain * exp(-delay s) / ((tau s + 1) prod(fast_tau s + 1)).
    The soma turns the current into a rate, by `tuning`. Times are in seconds.

    Attributes
    ----------
    gains : (n, receptors) the current for a unit of steady drive. It is negative for inhibition,
        and 0 for a synapse that cannot be used.
    taus, delays : (n, receptors); a delay is negative where it holds a soma's lead
    fast_taus : (n, receptors, further poles), padded with zeros
    rest : (n,)
    loop_delay, loop_gain : from a neuron's rate to the drive that it gives others, beside the same
        rate from the host. The delay is negative where the host's spikes take longer.
    drive_limit : at which a drive is clipped, if there is one
    connection_scatter : the deviation of single connections' effective weights, as a share
    weight_map, nonlinearity : None where weights equal their codes, and where synapses are linear
    """

    gains: Array
    taus: Array
    fast_taus: Array
    delays: Array
    rest: Array
    tuning: Tuning
    loop_delay: float
    drive_limit: float | None = None
    connection_scatter: float = 0.0
    weight_map: WeightMap | None = None
    nonlinearity: Nonlinearity | None = None
    loop_gain: float = 1.0

    @property
    def lags(self) -> Array:
        """(n, receptors) c_1 / c_0: the sum of the time constants and the delay."""
        return self.taus + self.fast_taus.sum(2) + self.delays

    def typical_taus(self, neurons: Array | slice = slice(None)) -> Array:
        """Return (receptors,), the median over some neurons of the sum of the time constants.

        A receptor that none of them can use is given that of the slowest one that they can.
        """
        taus = np.median((self.taus + self.fast_taus.sum(2))[neurons], 0)
        is_used = self.gains[neurons].any(0)
        return np.where(is_used | ~is_used.any(), taus, (taus * is_used).max())

    def drifted(self, shifts: Array, died: Array) -> "ChipModel":
        """Return the model after drift. Both arguments have a row for each receptor and neuron.

        Parameters
        ----------
        shifts : (rows, 3): of the lag and the gain as logarithms, and of the threshold as a share
            of the neuron's range. NaN stands for no change.
        died : (rows,) True where a synapse no longer responds. A neuron with none left is silent.
        """
        n, n_receptors = self.gains.shape
        moved = self._moved(*np.nan_to_num(shifts).reshape(n_receptors, n, 3).T)
        gains = np.where(died.reshape(n_receptors, n).T, 0, moved.gains)
        is_silent = np.asarray(self.gains.any(1) & ~gains.any(1))
        return replace(moved, gains=gains, tuning=self.tuning.silenced(is_silent))

    def shifted(self, shifts: Array) -> "ChipModel":
        """Return the model after drift that all neurons share: (3,), or (receptors, 3)."""
        return self._moved(*np.atleast_2d(shifts).T[:, None])

    def _moved(self, log_lags: Array, log_gains: Array, thresholds: Array) -> "ChipModel":
        """A threshold belongs to the neuron, and is given with the first receptor."""
        return replace(
            self,
            gains=self.gains * np.exp(log_gains),
            taus=np.maximum(self.taus + self.lags * np.expm1(log_lags), 0),
            rest=self.rest - thresholds[:, 0] * self.tuning.scale,
        )


def usual_gains(gains: Array) -> Array:
    """Return the sizes of `gains`, if each neuron's receptors were in the chip's usual ratio."""
    logs = np.ma.log(np.abs(gains))
    usual = np.ma.median(logs, 0)
    return np.exp(usual + (logs - usual).mean(1, keepdims=True)).filled(0)
