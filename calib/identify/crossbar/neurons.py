"""A crossbar's neurons while they are being probed and fitted."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.identify.calibration import Calibration
from calib.model.tuning import Tuning

# A neuron's current is scaled: it fires at a low share of its top rate, and at that rate, at these.
LOW_SHARE, LOW_CURRENT = 0.15, -0.45
TOP_CURRENT = 0.8
CURVE_POINTS = 49


@dataclass(frozen=True, eq=False)
class Neurons:
    """A neuron's current is `rest` plus, for each receptor, gain * drive / (tau s + 1), delayed.

    Attributes
    ----------
    gains : (n, receptors) per weight and Hz; negative for inhibition, and 0 where there is none
    taus, delays : (n, receptors) in seconds
    rest : (n,)
    curves : (n, points) the steady rates in Hz, at currents from -1 to 1
    """

    gains: Array
    taus: Array
    delays: Array
    rest: Array
    curves: Array

    @classmethod
    def of(cls, calibration: Calibration) -> "Neurons":
        """Return those of a calibration. A synapse that is not ok gets no gain."""
        model = calibration.model
        return cls(
            model.gains, model.taus, model.delays, model.rest, model.tuning.rates.astype(float)
        )

    @property
    def tuning(self) -> Tuning:
        """The curves by themselves."""
        ones = np.ones(len(self.rest))
        return Tuning(self.curves, ones, ones, 0 * ones)

    def rescaled(self, factor: Array, shift: Array) -> "Neurons":
        """Return the same neurons with each current replaced by factor * current + shift."""
        currents = np.linspace(-1, 1, self.curves.shape[1])[:, None]
        old = (currents - shift) / factor
        end_slope = (self.curves[:, -1] - self.tuning.at(np.full(len(shift), 0.8))) / 0.2
        curves = self.tuning.at(old) + np.maximum(old - 1, 0) * np.maximum(end_slope, 0)
        return replace(
            self,
            gains=self.gains * factor[:, None],
            rest=self.rest * factor + shift,
            curves=np.ascontiguousarray(curves.T),
        )

    def scaled_to(self, rates: tuple[Array, Array], currents: tuple[Array, Array]) -> "Neurons":
        """Return the same neurons, scaled so that they meet two `rates` at two `currents`."""
        low, high = map(self.tuning.drive_for, rates)
        factor = np.clip((currents[1] - currents[0]) / np.maximum(high - low, 1e-9), 0.1, 10)
        return self.rescaled(factor, currents[0] - factor * low)


def linear_guess(gains: Array, rest: Array, top: Array, taus: Array) -> Neurons:
    """Return neurons with these `taus`, (receptors,), whose curves are lines up to `top`."""
    currents = np.linspace(-1, 1, CURVE_POINTS)
    shape = LOW_SHARE + (1 - LOW_SHARE) * (currents - LOW_CURRENT) / (TOP_CURRENT - LOW_CURRENT)
    return Neurons(
        gains, np.tile(taus, (len(rest), 1)), 0 * gains, rest, np.outer(top, np.maximum(shape, 0))
    )
