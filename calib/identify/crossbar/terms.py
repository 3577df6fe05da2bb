"""The terms that a crossbar's model may have, and where each stands among a neuron's unknowns."""

from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.model import adaptation, nonlinearity, second_pole
from calib.model.prior import Prior
from devices.data_sheets import DeviceInfo

# A synapse's unknowns. Its lag is the sum of its time constants.
LOG_GAIN, LOG_LAG, DELAY, SECOND_POLE, NONLINEAR = range(5)
PER_SYNAPSE = NONLINEAR + nonlinearity.N_NONLINEAR_TERMS
# A soma's. Its adaptation is the current that it loses at its top rate.
REST, LEAD, ADAPTATION, LOG_ADAPTATION_TAU = range(4)
PER_SOMA = 4

# Leads and delays have priors of this share of a time constant.
_DELAY_PRIOR = 0.1
# The weight map has so many smooth shapes. Its offset has a prior of so many levels, and its two
# bends priors of these shares.
_SMOOTH_SHAPES = 3
_OFFSET_DEVIATION, _CURVATURE_DEVIATION, _POWER_DEVIATION = 2.0, 0.2, 0.05
# Uneven steps are bumps at up to so many levels, each with a prior of this share of its level.
_STEP_KNOTS, _KNOT_SHARE = 15, 0.1
# A receptor is fast below this time constant at biological speed, and this share of a slower one's.
_FAST_TAU, _FAST_SHARE = 0.02, 1 / 3


class Term(StrEnum):
    """What may be fitted besides `nonlinearity.TERMS`. A model's terms are a set of their names."""

    DELAYS = "delays"
    WEIGHT_CURVE = "worth"
    UNEVEN_STEPS = "uneven steps"
    SECOND_POLE = second_pole.NAME
    ADAPTATION = adaptation.NAME


class WeightMapBasis:
    """An effective weight is its code, plus a mix of shapes: an offset, two bends, and bumps.

    Attributes
    ----------
    levels : (k,) at which the shapes are stated, from 0
    shapes : (k, shapes), each scaled by the deviation of its prior
    """

    def __init__(self, top_level: int) -> None:
        def spaced(count: int) -> Array:
            if top_level <= count:
                return np.arange(1.0, top_level + 1)
            return np.unique(np.geomspace(1, top_level, count).round())

        knots = spaced(_STEP_KNOTS)
        sizes = np.union1d(knots, spaced(64))
        bumps = np.array([np.interp(sizes, knots, row) for row in np.eye(len(knots))]).T
        bumps *= _KNOT_SHARE * knots
        smooth = [
            np.full(len(sizes), _OFFSET_DEVIATION),
            _CURVATURE_DEVIATION * sizes**2 / top_level,
            _POWER_DEVIATION * sizes * np.log(sizes),
        ]
        self.levels = np.append(0, sizes)
        shapes = np.column_stack([*smooth, bumps])
        # A common factor belongs to the gains, so large weights on average equal their codes.
        large = np.isin(sizes, knots[len(knots) // 2 :])
        shapes -= np.outer(sizes, (shapes / sizes[:, None])[large].mean(0))
        self.shapes = np.pad(shapes, ((1, 0), (0, 0)))

    def at(self, weights: Array) -> Array:
        """Return (..., shapes), what each shape adds to some weights."""
        added = [np.interp(np.abs(weights), self.levels, shape) for shape in self.shapes.T]
        return np.sign(weights)[..., None] * np.stack(added, -1)

    def values(self, mixes: Array) -> Array:
        """Return (receptors, k), the effective `levels` for `mixes`, (receptors, shapes)."""
        return self.levels + mixes @ self.shapes.T


class Unknowns(NamedTuple):
    """Where each kind of unknown stands in a neuron's vector of them.

    A site is a slot, or a group of connections that the probe used. Its unknown is its deviation.
    """

    synapses: slice
    soma: slice
    curve: slice
    weight_map: slice
    sites: slice

    @classmethod
    def of(cls, n_receptors: int, points: int, n_shapes: int, n_sites: int) -> "Unknowns":
        """Return the places for so many receptors, points of a curve, shapes and sites."""
        sizes = [PER_SYNAPSE * n_receptors, PER_SOMA, points, n_receptors * n_shapes, n_sites]
        ends = np.cumsum([0, *sizes]).tolist()
        return cls(*map(slice, ends[:-1], ends[1:]))

    def of_synapses(self, place: int) -> slice:
        """Return the places of one unknown of every receptor."""
        return slice(place, self.synapses.stop, PER_SYNAPSE)

    def of_soma(self, place: int) -> int:
        """Return the place of one of the soma's unknowns."""
        return self.soma.start + place


class Pooled(NamedTuple):
    """The places of unknowns with one prior. If they are `alike`, all neurons have one value."""

    where: Array | slice | int
    prior: Prior
    alike: bool = False


def priors_of_terms(places: Unknowns, info: DeviceInfo) -> dict[str, list[Pooled]]:
    """Return the unknowns of each term that a chip can show, by the term's name."""
    taus, shapes = info.nominal_taus, np.r_[places.weight_map].reshape(len(info.receptors), -1)
    delays = np.r_[places.of_synapses(DELAY)].tolist()
    terms: dict[str, list[Pooled]] = {
        Term.DELAYS: [
            Pooled(places.of_soma(LEAD), Prior(0, _DELAY_PRIOR * info.nominal_tau)),
            *(Pooled(x, Prior(0, _DELAY_PRIOR * tau), alike=True) for x, tau in zip(delays, taus)),
        ]
    }
    if info.top_level > 1:
        terms[Term.WEIGHT_CURVE] = [Pooled(shapes[:, :_SMOOTH_SHAPES], Prior(0, 1), alike=True)]
    if info.top_level > _SMOOTH_SHAPES:
        terms[Term.UNEVEN_STEPS] = [Pooled(shapes[:, _SMOOTH_SHAPES:], Prior(0, 1), alike=True)]
    terms[Term.SECOND_POLE] = [Pooled(places.of_synapses(SECOND_POLE), second_pole.PRIOR)]
    terms[Term.ADAPTATION] = [
        Pooled(places.of_soma(ADAPTATION), adaptation.STRENGTH_PRIOR),
        Pooled(places.of_soma(LOG_ADAPTATION_TAU), adaptation.log_tau_prior(taus)),
    ]
    for term in nonlinearity.TERMS:
        first = np.r_[places.of_synapses(NONLINEAR)][term.is_fitted(info.signs)]
        if len(first):
            terms[term.name] = [Pooled(first + x.place, x.prior) for x in term.parameters]
    return terms


def fits_weight_map(terms: Collection[str]) -> bool:
    """Return whether a model with these terms fits the map from codes to effective weights."""
    return Term.WEIGHT_CURVE in terms or Term.UNEVEN_STEPS in terms


def too_fast(info: DeviceInfo) -> Array:
    """Return (receptors,), True for one that weights leave out, since it passes single spikes.

    That is only done where a far slower one has the same sign.
    """
    taus, directions = info.nominal_taus, info.directions
    slowest = np.where(directions == directions[:, None], taus, 0).max(1)
    return (taus < info.scaled(_FAST_TAU)) & (taus < _FAST_SHARE * slowest)
