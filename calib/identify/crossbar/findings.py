"""Saying which further terms a crossbar's calibration has found, and how large they are."""

import numpy as np

from calib.base.arrays import Array
from calib.base.text import seconds
from calib.identify.crossbar.terms import Term
from calib.model.calibration import Calibration
from calib.model.nonlinearity import IN_SUM, TERMS, shunt_shapes
from calib.model.tuning import TOP_CURRENT
from calib.model.under_load import HEAVY_LOAD, LIGHT_LOAD, small_signal
from devices.data_sheets import limits_of

# A receptor is named if a term changes its gain or its speed by this share.
_NOTABLE = 0.03


def typical_terms(calibration: Calibration) -> Array:
    """Return (receptors, 6), the median nonlinearity of the synapses that are used."""
    assert calibration.nonlinearity is not None
    terms = calibration.nonlinearity.terms
    is_used = calibration.synapses.ok.reshape(-1, len(terms)).T
    masked = np.ma.masked_array(terms, np.broadcast_to(~is_used[..., None], terms.shape))
    return np.ma.median(masked, 0).filled(0)


def _factors(effect: str, terms: Array) -> Array:
    """Return (receptors,), by which `terms` change what the `effect` of a `NonlinearTerm` names."""
    if effect == "inhibited":
        near, above = shunt_shapes(TOP_CURRENT)
        return 1 + terms[:, IN_SUM] @ [near / above, 1]
    loads = (np.full(len(terms), x) for x in (LIGHT_LOAD, HEAVY_LOAD))
    light, heavy = (small_signal(load, terms, 0.0) for load in loads)
    gains, speeds = np.divide(heavy, light)
    return gains if effect == "gain" else 1 / speeds


def lost_gain(calibration: Calibration) -> float:
    """Return the share of its gain that the worst receptor loses under load; 0 if it is small."""
    if calibration.nonlinearity is None:
        return 0.0
    terms = typical_terms(calibration)
    lowering = sum(term.alone(terms) for term in TERMS if term.effect == "gain")
    lost = 1 - float(_factors("gain", np.asarray(lowering)).min())
    return lost if lost >= _NOTABLE else 0.0


def _by_receptor(calibration: Calibration, factors: Array) -> str:
    """Name the receptors whose `factors` are notable, or else the one that is furthest from 1."""
    changes = factors - 1
    is_named = np.abs(changes) >= min(_NOTABLE, np.abs(changes).max())
    names = np.array(limits_of(calibration.info).names)
    return ", ".join(f"{x:+.0%} on {name}" for name, x in zip(names[is_named], changes[is_named]))


def _of_synapses(calibration: Calibration) -> dict[str, str]:
    terms = typical_terms(calibration)
    return {
        term.name: term.sentence.format(_by_receptor(calibration, _factors(term.effect, own)))
        for term in TERMS
        if (own := term.alone(terms)).any()
    }


def findings(calibration: Calibration) -> dict[str, str]:
    """Return a sentence for each further term of the model, by the term's name."""
    found: dict[str, str] = {}
    weight_map, tuning = calibration.weight_map, calibration.tuning
    if weight_map is not None and not weight_map.is_proportional:
        shown = np.unique(np.minimum([1, 2, 4, np.inf], weight_map.levels[-1]))
        values = np.interp(shown, weight_map.levels, weight_map.values.mean(0))
        listed = ", ".join(f"{level:g} acts as {value:.2f}" for level, value in zip(shown, values))
        found[Term.WEIGHT_CURVE] = (
            f"Effective weights are not proportional to their codes: {listed}."
        )
    if weight_map is not None and weight_map.slot_factors.size and calibration.usable.any():
        is_faulty = weight_map.is_faulty[calibration.usable]
        spread = weight_map.slot_factors[calibration.usable][~is_faulty].std()
        found["slots"] = (
            f"Slots differ by {spread:.0%}. With each one's factor measured, "
            f"connections are within about {calibration.connection_scatter or 0:.0%} of the model."
        )
        if is_faulty.any():
            found["faulty slots"] = (
                f"{is_faulty.sum():,} slots are faulty ({is_faulty.mean():.1%}), and are left "
                "empty. calib show --json lists them."
            )
    if (two_poles := calibration.synapses.ok & (calibration.synapses.order > 1)).any():
        slow, fast = np.median(calibration.synapses.time_constants[two_poles, :2], 0)
        found[Term.SECOND_POLE] = (
            f"Synapses have two poles, of {seconds(slow)} and {seconds(fast)}."
        )
    if calibration.nonlinearity is not None:
        found |= _of_synapses(calibration)
    if tuning is not None and tuning.adaptation is not None and calibration.usable.any():
        adapted = tuning.adaptation.currents[calibration.usable]
        points = np.linspace(-1, 1, adapted.shape[1])
        lost = np.interp(TOP_CURRENT, points, np.median(adapted, 0))
        low, middle, high = np.quantile(
            tuning.adaptation.taus[calibration.usable], (0.05, 0.5, 0.95)
        )
        found[Term.ADAPTATION] = (
            f"Neurons adapt, in {seconds(middle)} ({seconds(low)} to {seconds(high)}). "
            f"At the top rate, that takes away {lost / 2:.0%} of their range."
        )
    return found


def describe_check(calibration: Calibration) -> str:
    """Return how the model did on a network."""
    check = calibration.network_check
    if check is None:
        return "The model was not checked on a network, so weights are good only once scored."
    lacking = "" if check.is_passed else " The chip has a property that the model lacks."
    return f"In a network of {check.n_neurons} neurons, {check.describe()}.{lacking}"
