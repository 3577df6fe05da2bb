"""A crossbar's neurons as arrays: what the probe estimates, and what the solver works on."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.identify.calibration import Calibration
from calib.model.tuning import Tuning
from devices.contract import limits_of

# A neuron's level is scaled so that it fires at these shares of its top rate at these levels.
LOW_SHARE, LOW_LEVEL = 0.15, -0.45
TOP_LEVEL = 0.8
CURVE_POINTS = 49


@dataclass(frozen=True, eq=False)
class Neurons:
    """A neuron's level is `rest` plus, for each receptor, gain * drive / (tau s + 1), delayed.

    Attributes
    ----------
    gains : (n, receptors) per weight and Hz; negative for inhibition, and 0 where there is none
    taus, delays : (n, receptors) in seconds
    rest : (n,)
    curves : (n, points) the steady rates in Hz, at levels from -1 to 1
    """

    gains: Array
    taus: Array
    delays: Array
    rest: Array
    curves: Array

    @classmethod
    def of(cls, calibration: Calibration) -> "Neurons":
        """Return those of a calibration. A synapse that is not ok gets no gain."""
        limits = limits_of(calibration.info)
        synapses, tuning = calibration.synapses, calibration.tuning
        assert tuning is not None and tuning.rest is not None

        def where_ok(values: Array, otherwise: Array | float) -> Array:
            ok, values = (x.reshape(len(limits.receptors), -1).T for x in (synapses.ok, values))
            return np.ascontiguousarray(np.where(ok, values, otherwise))

        return cls(
            gains=where_ok(synapses.gain, 0) * limits.directions,
            taus=where_ok(synapses.polynomial[:, 1], limits.nominal_taus),
            delays=where_ok(synapses.delay, 0),
            rest=tuning.rest,
            curves=tuning.rates.astype(float),
        )

    @property
    def tuning(self) -> Tuning:
        """The curves by themselves."""
        ones = np.ones(len(self.rest))
        return Tuning(self.curves, ones, ones, 0 * ones)

    def level_at(self, rates: Array) -> Array:
        """Return (n,), the level at which each neuron rises past a rate, (n,), for good."""
        past_the_peak = np.arange(self.curves.shape[1]) > self.curves.argmax(1)[:, None]
        curves = np.where(past_the_peak, self.curves.max(1, keepdims=True), self.curves)
        rising = np.minimum.accumulate(curves[:, ::-1], 1)[:, ::-1]
        above = np.clip((rising < rates[:, None]).sum(1), 1, rising.shape[1] - 1)
        low, high = (np.take_along_axis(rising, i[:, None], 1)[:, 0] for i in (above - 1, above))
        position = above - 1 + np.clip((rates - low) / np.maximum(high - low, 1e-300), 0, 1)
        return 2 * position / (rising.shape[1] - 1) - 1

    def rescaled(self, factor: Array, shift: Array) -> "Neurons":
        """Return the same neurons with each level replaced by factor * level + shift."""
        levels = np.linspace(-1, 1, self.curves.shape[1])[:, None]
        old = (levels - shift) / factor
        end_slope = (self.curves[:, -1] - self.tuning.at(np.full(len(shift), 0.8))) / 0.2
        curves = self.tuning.at(old) + np.maximum(old - 1, 0) * np.maximum(end_slope, 0)
        return replace(
            self,
            gains=self.gains * factor[:, None],
            rest=self.rest * factor + shift,
            curves=np.ascontiguousarray(curves.T),
        )

    def scaled_to(self, rates: tuple[Array, Array], levels: tuple[Array, Array]) -> "Neurons":
        """Return the same neurons, with levels at which two rates are met, each (n,), as given."""
        low, high = map(self.level_at, rates)
        factor = np.clip((levels[1] - levels[0]) / np.maximum(high - low, 1e-9), 0.1, 10)
        return self.rescaled(factor, levels[0] - factor * low)


def linear_guess(gains: Array, rest: Array, top: Array, taus: Array) -> Neurons:
    """Return neurons with these `taus`, (receptors,), whose curves are lines up to `top`."""
    levels = np.linspace(-1, 1, CURVE_POINTS)
    shape = LOW_SHARE + (1 - LOW_SHARE) * (levels - LOW_LEVEL) / (TOP_LEVEL - LOW_LEVEL)
    return Neurons(
        gains, np.tile(taus, (len(rest), 1)), 0 * gains, rest, np.outer(top, np.maximum(shape, 0))
    )
