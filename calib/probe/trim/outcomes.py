"""Which neurons a trim brought to their targets, and why the others did not get there."""

import numpy as np

from calib.base.arrays import Array
from calib.probe.trim.search import Search

# A logarithm counts as on its target within this much, and a threshold within this share of the
# working range; or within so many standard errors.
_TOLERANCES = {"tau": 0.03, "gain": 0.08, "threshold": 0.1}
_STANDARD_ERRORS = 2.5
_TOO_NOISY = 0.1


def outcomes(search: Search, targets: Array, kinds: list[str], threshold_units: Array) -> Array:
    """Return (n, quantities): "ok", or the reason. `threshold_units` is the working range."""
    missed = targets - search.values
    result = np.full(missed.shape, "no knob", "U24")
    for quantity, kind in enumerate(kinds):
        knobs = [k for k, own in enumerate(search.own) if quantity in own]
        if not knobs:
            continue
        miss, error = missed[:, quantity], search.errors[:, quantity]
        tolerance = _TOLERANCES[kind] * (threshold_units if kind == "threshold" else 1)
        slopes, is_sure = map(np.array, zip(*map(search.slope, knobs)))
        codes = search.codes[:, knobs].T
        low, high = np.array([(search.knobs[k].low, search.knobs[k].high) for k in knobs]).T[
            ..., None
        ]
        at_limit = np.where(slopes * miss > 0, codes >= high, codes <= low)
        is_shared = all(search.knobs[k].groups is not None or len(search.own[k]) > 1 for k in knobs)
        shows_effect = is_sure.any(0)
        # A shared knob that starts near its target moves too little for every neuron to show it.
        has_effect = shows_effect | (is_shared and shows_effect.mean() > 0.5)
        reasons = {
            "no response": np.isnan(miss),
            "too noisy": (error > _TOO_NOISY) & (kind != "threshold"),
            "ok": np.abs(miss) <= np.maximum(tolerance, _STANDARD_ERRORS * error),
            "knob has no effect": ~has_effect,
            "knob at its limit": (at_limit | ~is_sure).all(0) & shows_effect,
            "knob is shared": np.full(len(miss), is_shared),
            "knob too coarse": np.abs(slopes).min(0) > np.abs(miss),
        }
        result[:, quantity] = np.select(list(reasons.values()), list(reasons), "not settled")
    return result
