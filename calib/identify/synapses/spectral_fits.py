"""From frequency responses to synapses, each with a status."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, batches, join, take
from calib.base.progress import track
from calib.identify.synapses.rational import fit_rational, floored_variance
from calib.identify.synapses.uncertainty import standard_errors
from calib.model.measurements import Evidence, Spectrum
from calib.model.readouts import ReadoutTraits
from calib.model.synapses import MAX_ORDER, Synapses
from calib.theory import series

_BATCH_NEURONS = 1024
# Crosstalk into a dead synapse can be significant, but stays below this share of a typical gain.
_CROSSTALK = 0.01
# A synapse is silent if its lowest lines, where a lowpass is strongest, have no more than this
# many times the power of the noise.
_LOWEST_LINES = 12
_SILENT_POWER = 4
# Error counts as misfit only beyond this many deviations of the noise's own power.
_MISFIT_SIGMAS = 6


def identify(evidence: Evidence, ids: Array, dt: float, traits: ReadoutTraits) -> Synapses:
    """Fit every synapse and check it on the held-out spectrum."""
    parts = [
        _identify_batch(take(evidence, rows), ids[rows], dt, traits)
        for rows in track(batches(np.arange(len(ids)), _BATCH_NEURONS), "Fitting synapses", 0.1)
    ]
    synapses = join(parts)
    size = np.abs(synapses.gain)
    if np.isfinite(size).any():
        faint = size < _CROSSTALK * np.nanmedian(size)
        synapses = replace(synapses, status=np.where(faint, "dead", synapses.status))
    return synapses


def _identify_batch(evidence: Evidence, ids: Array, dt: float, traits: ReadoutTraits) -> Synapses:
    spectrum = evidence.fitted
    fit = fit_rational(spectrum, dt, traits.max_order)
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
        fitted_misfit, held_out_misfit = (
            _misfit(seen, fit.response(seen.frequencies, dt), traits.through_soma)
            for seen in (spectrum, evidence.held_out)
        )
        misfit = np.maximum(fitted_misfit, held_out_misfit)
        lag = polynomial[:, 1] + delay
        relative_error = np.maximum(gain_error / np.abs(gain), lag_error / np.abs(lag))

    if traits.through_soma:
        # The synapse's gain cannot be told from the soma's. The tuning curve holds both.
        gain = np.ones(len(gain))
        gain_error = np.zeros(len(gain))
        errors = np.abs(errors / fit.parameters[:, :1])
        errors[:, 0] = 0
        errors[:, 1] = lag_error
        nonlinearity = misfit
        buried_in_noise = np.zeros(len(gain), bool)
    else:
        nonlinearity = np.maximum(misfit, spectrum.distortion)
        # Silence shows that a synapse is dead only if a live one would have stood out.
        buried_in_noise = spectrum.variance[:, 0] > 0.1**2

    slowest = np.abs(taus[:, 0])
    settling_time = spectrum.settling_time
    # The first that holds is the status. A NaN fails each test that is written with "not".
    faults = [
        ("unseparated", ~spectrum.separated),
        ("noisy", silent & buried_in_noise),
        ("dead", silent),
        ("saturated", spectrum.clipped & (nonlinearity > traits.tolerance / 5)),
        ("unsettled", (slowest > settling_time / 4) | (delay > settling_time / 2)),
        ("nonlinear", np.logical_not(nonlinearity <= traits.tolerance)),
        ("undersampled", slowest < dt / 2),
        ("noisy", np.logical_not(relative_error <= traits.max_error)),
    ]
    order = np.where(silent, 0, fit.order)
    within_order = np.arange(MAX_ORDER + 1) <= order[:, None]

    def unless_silent(values: Array) -> Array:
        return np.where(silent, np.nan, values.T).T

    return Synapses(
        ids=ids,
        status=np.select([found for _, found in faults], [name for name, _ in faults], "ok"),
        order=order,
        gain=unless_silent(gain),
        delay=unless_silent(delay),
        polynomial=np.where(within_order, polynomial, 0),
        coefficient_errors=np.where(within_order, unless_silent(errors), 0),
        gain_error=unless_silent(gain_error),
        lag_error=unless_silent(lag_error),
        misfit=unless_silent(misfit),
    )


def _is_silent(spectrum: Spectrum) -> Array:
    power_over_noise = np.abs(spectrum.response) ** 2 / floored_variance(spectrum)
    return power_over_noise[:, :_LOWEST_LINES].mean(1) < _SILENT_POWER


def _misfit(spectrum: Spectrum, predicted: Array, free_gain: bool) -> Array:
    """Return the output error that noise cannot explain, as a share of the response."""
    power = spectrum.amplitudes**2
    if free_gain:  # A soma's mean slope changes with the stimulus.
        overlap = (spectrum.response * predicted.conj()).real @ power
        predicted = predicted * (overlap / (np.abs(predicted) ** 2 @ power))[:, None]
    noise = spectrum.variance * power
    error = np.abs(spectrum.response - predicted) ** 2 @ power
    excess = error - noise.sum(1) - _MISFIT_SIGMAS * np.sqrt((noise**2).sum(1))
    return np.sqrt(np.maximum(excess, 0) / (np.abs(predicted) ** 2 @ power))
