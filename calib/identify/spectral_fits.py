"""From frequency responses to synapses, each with a status."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array, batches, join, take
from calib.base.progress import track
from calib.identify.measurements import Evidence, Spectrum
from calib.identify.rational import fit_rational, floored_variance
from calib.identify.synapses import MAX_ORDER, Synapses
from calib.identify.uncertainty import MAX_RELATIVE_ERROR, standard_errors
from calib.theory import series


@dataclass(frozen=True)
class Criteria:
    """What a readout can show.

    Attributes
    ----------
    tolerance : the misfit, as a share of the response, beyond which a synapse is "nonlinear"
    max_error : the relative standard error beyond which it is "noisy"
    through_soma : the soma's gain and distortion are part of what was read
    """

    max_order: int = MAX_ORDER
    tolerance: float = 0.025
    max_error: float = MAX_RELATIVE_ERROR
    through_soma: bool = False


CRITERIA = {
    "current": Criteria(),
    "voltage": Criteria(max_order=2, tolerance=0.15, max_error=0.2, through_soma=True),
    "spikes": Criteria(max_order=1, tolerance=0.15, max_error=0.2, through_soma=True),
}


def identify(evidence: Evidence, ids: Array, dt: float, criteria: Criteria) -> Synapses:
    """Fit every synapse and check it on the held-out spectrum."""
    parts = [
        _identify_batch(take(evidence, rows), ids[rows], dt, criteria)
        for rows in track(batches(np.arange(len(ids)), 1024), "Fitting synapses")
    ]
    synapses = join(parts)
    size = np.abs(synapses.gain)
    if np.isfinite(size).any():  # Crosstalk into a dead synapse can be significant, but is tiny.
        faint = size < 0.01 * np.nanmedian(size)
        synapses = replace(synapses, status=np.where(faint, "dead", synapses.status))
    return synapses


def _identify_batch(evidence: Evidence, ids: Array, dt: float, criteria: Criteria) -> Synapses:
    spectrum = evidence.fitted
    fit = fit_rational(spectrum, dt, criteria.max_order)
    silent = _is_silent(spectrum)
    with np.errstate(all="ignore"):
        gain = 1 / fit.parameters[:, 0]
        lags = series.to_time_constants(np.nan_to_num(fit.parameters[:, :-1] * gain[:, None]))
        # A pole at a has the lag dt a / (1 - a) in the backward difference.
        taus = np.where(lags.real > 0, dt / np.log(1 + dt / lags), 0)
        polynomial = series.from_time_constants(np.nan_to_num(taus))
        # The delay takes up the rest of the measured mean lag, so that c_1 / c_0 keeps all of it.
        delay = fit.parameters[:, -1] + (lags - taus)[:, 1:].sum(1).real
        errors, gain_error, lag_error = standard_errors(fit.parameters, fit.covariance)
        misfit = np.maximum(
            *(
                _misfit(seen, fit.response(seen.frequencies, dt), criteria.through_soma)
                for seen in (spectrum, evidence.held_out)
            )
        )
        flaw = misfit if criteria.through_soma else np.maximum(misfit, spectrum.distortion)
        vague = np.maximum(gain_error / np.abs(gain), lag_error / np.abs(polynomial[:, 1] + delay))
    if criteria.through_soma:
        # The synapse's gain cannot be told from the soma's, and need not: the tuning curve has
        # both.
        gain, gain_error = np.ones(len(gain)), np.zeros(len(gain))
        errors = np.abs(errors / fit.parameters[:, :1])
        errors[:, 0], errors[:, 1] = 0, lag_error
    # Silence shows that a synapse is dead only if a live one would have stood out of the noise.
    buried = (spectrum.variance[:, 0] > 0.1**2) & (not criteria.through_soma)
    slowest = np.abs(taus[:, 0])
    reasons = [
        ("unseparated", ~spectrum.separated),
        ("noisy", silent & buried),
        ("dead", silent),
        ("saturated", spectrum.railed & (flaw > criteria.tolerance / 5)),
        ("unsettled", (slowest > spectrum.settle / 4) | (delay > spectrum.settle / 2)),
        ("nonlinear", ~(flaw <= criteria.tolerance)),
        ("undersampled", slowest < dt / 2),
        ("noisy", ~(vague <= criteria.max_error)),
    ]
    blank = np.where(silent, np.nan, 1.0)
    order = np.where(silent, 0, fit.order)
    used = np.arange(MAX_ORDER + 1) <= order[:, None]
    return Synapses(
        ids=ids,
        status=np.select([found for _, found in reasons], [name for name, _ in reasons], "ok"),
        order=order,
        gain=gain * blank,
        delay=delay * blank,
        polynomial=np.where(used, polynomial, 0),
        coefficient_errors=np.where(used, errors * blank[:, None], 0),
        gain_error=gain_error * blank,
        lag_error=lag_error * blank,
        misfit=misfit * blank,
    )


def _is_silent(spectrum: Spectrum) -> Array:
    """True where the lower lines, in which a lowpass is strongest, hold no more than noise."""
    lines = min(12, len(spectrum.frequencies))
    ratio = np.abs(spectrum.response) ** 2 / floored_variance(spectrum)
    return ratio[:, :lines].mean(1) < 4


def _misfit(spectrum: Spectrum, predicted: Array, free_gain: bool) -> Array:
    """Return the output error that noise cannot explain, as a share of the response."""
    power = spectrum.amplitudes**2
    if free_gain:  # A soma's mean slope changes with the stimulus.
        overlap = (spectrum.response * predicted.conj()).real @ power
        predicted = predicted * (overlap / (np.abs(predicted) ** 2 @ power))[:, None]
    noise = spectrum.variance * power
    error = np.abs(spectrum.response - predicted) ** 2 @ power
    excess = error - noise.sum(1) - 6 * np.sqrt((noise**2).sum(1))
    return np.sqrt(np.maximum(excess, 0) / (np.abs(predicted) ** 2 @ power))
