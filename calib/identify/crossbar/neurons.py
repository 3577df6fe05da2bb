"""A crossbar's neurons while they are being probed and fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.model import second_pole
from calib.model.adaptation import log_tau_prior
from calib.model.calibration import Calibration
from calib.model.nonlinearity import N_NONLINEAR_TERMS
from calib.model.tuning import LOW_CURRENT, LOW_SHARE, TOP_CURRENT, Tuning
from calib.model.weight_map import WeightMap

CURVE_POINTS = 49


@dataclass(frozen=True, eq=False)
class Neurons:
    """A neuron's current is `rest` plus, for each receptor, gain * drive / (tau s + 1), delayed.

    Attributes
    ----------
    gains : (n, receptors) per weight and Hz; negative for inhibition, and 0 where there is none
    taus, delays : (n, receptors) in seconds; with two poles, `taus` is the sum of both
    rest : (n,)
    curves : (n, points) the steady rates in Hz, at currents from -1 to 1
    synapse_terms : (n, receptors, 7) the second pole, and then the terms of a `Nonlinearity`
    adaptation : (n, 2) the current that a neuron loses for each Hz, and the time constant of that
    weight_map : None if each weight equals its code
    """

    gains: Array
    taus: Array
    delays: Array
    rest: Array
    curves: Array
    synapse_terms: Array
    adaptation: Array
    weight_map: WeightMap | None = None

    @classmethod
    def of(cls, calibration: Calibration) -> "Neurons":
        """Return those of a calibration. A synapse that is not ok gets no gain."""
        model = calibration.model
        curves, fast_taus = model.tuning.rates.astype(float), model.fast_taus.sum(2)
        taus = model.taus + fast_taus
        terms = np.zeros((*taus.shape, 1 + N_NONLINEAR_TERMS))
        terms[..., 0] = second_pole.parameter_of(model.taus, fast_taus)
        if model.nonlinearity is not None:
            terms[..., 1:] = model.nonlinearity.terms
        adaptation = _no_adaptation(len(taus), calibration.info.nominal_taus)
        if (own := model.tuning.adaptation) is not None:
            strengths = own.currents.max(1) / np.maximum(curves.max(1), 1e-300)
            adaptation = np.column_stack([strengths, own.taus])
        return cls(
            model.gains, taus, model.delays, model.rest, curves, terms, adaptation, model.weight_map
        )

    @cached_property
    def top_rates(self) -> Array:
        """(n,) the highest rate on each curve, in Hz; never 0."""
        return np.maximum(self.curves.max(1), 1e-6 * self.curves.max() + 1e-300)

    @property
    def tuning(self) -> Tuning:
        """The curves by themselves."""
        ones = np.ones(len(self.rest))
        return Tuning(self.curves, ones, ones, 0 * ones)

    def rescaled(self, factor: Array, shift: Array) -> "Neurons":
        """Return the same neurons with each current replaced by factor * current + shift.

        That is exact only if their synapses are linear.
        """
        currents = np.linspace(-1, 1, self.curves.shape[1])[:, None]
        old = (currents - shift) / factor
        end_slope = (self.curves[:, -1] - self.tuning.at(np.full(len(shift), 0.8))) / 0.2
        curves = self.tuning.at(old) + np.maximum(old - 1, 0) * np.maximum(end_slope, 0)
        return replace(
            self,
            gains=self.gains * factor[:, None],
            rest=self.rest * factor + shift,
            adaptation=self.adaptation * np.column_stack([factor, np.ones(len(factor))]),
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
        gains,
        np.tile(taus, (len(rest), 1)),
        0 * gains,
        rest,
        np.outer(top, np.maximum(shape, 0)),
        np.zeros((*gains.shape, 1 + N_NONLINEAR_TERMS)),
        _no_adaptation(len(rest), taus),
    )


def _no_adaptation(n: int, taus: Array) -> Array:
    """Its time constant then has no effect, and is where a fit of it starts."""
    return np.tile([0, np.exp(log_tau_prior(taus).start)], (n, 1))
