"""From bench recordings to synapses, each with a status."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from calib.base.arrays import Array, join
from calib.base.progress import track, warn
from calib.identify.measurements import Excitation, Recording
from calib.identify.synapses import MAX_ORDER, Synapses
from calib.identify.uncertainty import MAX_RELATIVE_ERROR, standard_errors
from calib.identify.waveform import Model, Waveform
from calib.theory import series

# Error beyond noise on held-out samples, as a share of the response, above which it is "nonlinear".
TOLERANCE = 0.03
# The record must go on for this many time constants after the input starts.
_SETTLING = 2.0
_WORTH_WORKERS = 48


def fit_recordings(recordings: Sequence[Recording], order: int | None = None) -> Synapses:
    """Fit every response, on all cores if there are enough of them to pay for starting workers."""
    from joblib import Parallel, delayed

    singles = [
        replace(whole, ids=whole.ids[i : i + 1], outputs=whole.outputs[:, i : i + 1])
        for whole in recordings
        for i in range(len(whole.ids))
    ]
    workers = -1 if len(singles) >= _WORTH_WORKERS else 1
    fits = Parallel(workers, return_as="generator")(
        delayed(_fit_one)(one, order) for one in singles
    )
    parts, glitches = [], Counter[str]()
    for (synapse, ignored), one in zip(fits, track(singles, "Fitting responses")):
        parts.append(synapse)
        glitches[one.source] += ignored
    if glitched := list(+glitches):
        where = glitched[0] + f" and {len(glitched) - 1} more files" * (len(glitched) > 1)
        warn(f"{where}: {glitches.total()} samples were ignored as readout glitches.")
    return join(parts)


def _fit_one(recording: Recording, order: int | None) -> tuple[Synapses, int]:
    """Return the fit to a recording's only response, and how many samples were glitches."""
    known = ~np.isnan(recording.outputs[:, 0])
    times, values = recording.times[known], recording.outputs[known, 0]
    if len(np.unique(times)) < 8:
        return _no_fit(recording.ids, "undersampled"), 0
    if np.ptp(values) == 0:
        return _no_fit(recording.ids, "dead"), 0
    tolerance = TOLERANCE
    if recording.from_spikes:  # Rates are coarse, and blur anything faster than their intervals.
        order, tolerance = order or 1, 5 * TOLERANCE
    data, model, good = _fit_past_glitches(
        times, values, recording.excitation, lambda d: d.choose(order)
    )
    if order is not None and tolerance < _held_out_misfit(data, model) <= 2 * tolerance:
        # A small misfit that another order removes comes from the user's choice, not the circuit.
        tolerance *= 2 if _held_out_misfit(data, data.choose()) <= tolerance else 1
    return _judge(recording.ids, data, model, tolerance), int((~good).sum())


def fitted_curve(recording: Recording, column: int, synapse: Synapses) -> tuple[Array, Array]:
    """Return one fitted synapse's response at the recording's times, and which samples are
    glitches.
    """
    values, glitch = recording.outputs[:, column], np.zeros(len(recording.times), bool)
    if not synapse.order[0]:
        return np.full(len(values), np.nan), glitch
    known, taus = ~np.isnan(values), synapse.time_constants[0, : synapse.order[0]]
    data, model, good = _fit_past_glitches(
        recording.times[known],
        values[known],
        recording.excitation,
        lambda d: d.project(taus, synapse.delay[0]),
    )
    glitch[known] = ~good
    return data.predict(model, recording.times), glitch


def _noise(residual: Array) -> float:
    """Return the deviation of the part of `residual` that changes from sample to sample."""
    jumps = np.abs(np.diff(residual))
    return float(np.sqrt(np.mean(np.minimum(jumps, 4 * np.quantile(jumps, 0.8)) ** 2) / 2))


def _fit_past_glitches(
    times: Array, values: Array, excitation: Excitation, fit: Callable[[Waveform], Model]
) -> tuple[Waveform, Model, Array]:
    smooth = median_filter(values, 7, mode="mirror")
    good = np.abs(values - smooth) <= 1.5 * np.ptp(smooth) + 8 * _noise(values)
    # The peak after a pulse stands out too, but is real.
    if len(excitation.times) < len(times) / 4:
        after = np.searchsorted(times, excitation.times)[:, None] + np.arange(3)
        good[after[after < len(times)]] = True
    for attempt in range(3):
        data = Waveform(times[good], values[good], excitation)
        model = fit(data)
        residual = values - data.predict(model, times)
        limit = 6 * _noise(model.residual) + 0.02 * np.ptp(smooth)
        # A glitch is a short burst; a long run of large errors is the model's fault, and stays.
        stray = np.abs(residual - median_filter(residual, 7, mode="mirror")) > limit
        stray &= np.abs(residual) > limit
        if attempt == 2 or (stray == ~good).all() or stray.mean() > 0.02:
            break
        good = ~stray
    return data, model, good


def _held_out_misfit(data: Waveform, model: Model) -> float:
    """Refit without every third stretch, and return the error beyond noise on those stretches."""
    count = len(data.times)
    held = np.arange(count) // max(count // 60, 1) % 3 == 1
    rest = data.subset(~held)
    refitted = rest.refine(model.taus, model.delay, model.free_delay)
    error = (data.values - rest.predict(refitted, data.times)) ** 2
    fitted, noise = data.values - model.residual, _noise(model.residual) ** 2
    # Quiet stretches say nothing of linearity, so they are not allowed to water the error down.
    pace = np.abs(np.gradient(fitted))
    moving = held & (pace > 0.05 * pace.max())
    excess = max(
        error[part].mean() - noise * (1 + 5 * np.sqrt(2 / part.sum()))
        for part in (held, moving)
        if part.any()
    )
    return float(np.sqrt(max(excess, 0)) / (np.ptp(fitted) / np.sqrt(12) + 1e-300))


def _is_clipped(data: Waveform, model: Model) -> bool:
    """Return whether samples pile up on a rail that a fit to the other samples goes beyond."""
    for sign in (1, -1):
        railed = sign * data.values == (sign * data.values).max()
        if railed.sum() < max(5, 0.01 * len(railed)) or len(np.unique(data.times[~railed])) < 8:
            continue
        rest = data.subset(~railed)
        rest.free_start = data.free_start and not railed[:3].any()
        free = rest.choose()
        beyond = sign * (rest.predict(free, data.times[railed]) - data.values[railed])
        margin = 2 * _noise(free.residual) + 0.015 * np.ptp(data.values)
        if np.median(beyond) > margin and free.error < np.mean(model.residual[~railed] ** 2):
            return True
    return False


def _judge(name: Array, data: Waveform, model: Model, tolerance: float) -> Synapses:
    k, gain = len(model.taus), model.linear[0]
    driven = gain * data.regressors(model.taus, model.delay, data.times)[:, 0]
    if gain == 0 or np.var(driven) * len(driven) < 30 * model.error or np.ptp(data.values) == 0:
        moves = np.std(data.values) > 3 * _noise(data.values)
        return _no_fit(name, "nonlinear" if moves else "dead")
    # No response leads its input. A fit that does has met a smooth input, sampled as if it were
    # held.
    delay = max(model.delay, 0.0)
    polynomial = series.truncate(series.from_time_constants(model.taus), MAX_ORDER)
    jacobian = np.zeros((MAX_ORDER + 2, k + 2))
    for i in range(k):
        jacobian[1 : k + 1, i] = series.from_time_constants(np.delete(model.taus, i)) / gain
    jacobian[-1, k], jacobian[:-1, k + 1] = 1, -polynomial / gain**2
    errors, gain_error, lag_error = standard_errors(
        np.append(polynomial / gain, delay)[None],
        (jacobian @ data.covariance(model) @ jacobian.T)[None],
    )
    misfit = _held_out_misfit(data, model)
    # A recorded input jitters before it really starts.
    moved = np.abs(driven - driven[0]) > 0.05 * np.ptp(driven)
    began = max(data.times[max(int(np.argmax(moved)) - 1, 0)], data.excitation.times[0])
    reasons = {
        "saturated": _is_clipped(data, model),
        "unsettled": data.times[-1] - began < _SETTLING * model.taus[0],
        "undersampled": model.taus[0] < data.step,
        "nonlinear": misfit > tolerance,
        "noisy": not max(gain_error[0] / abs(gain), lag_error[0] / (model.taus.sum() + delay))
        <= MAX_RELATIVE_ERROR,
    }
    return Synapses(
        ids=name,
        status=np.array([next((reason for reason, found in reasons.items() if found), "ok")]),
        order=np.array([k]),
        gain=np.array([gain]),
        delay=np.array([delay]),
        polynomial=polynomial[None],
        coefficient_errors=np.where(np.arange(MAX_ORDER + 1) <= k, errors, 0),
        gain_error=gain_error,
        lag_error=lag_error,
        misfit=np.array([misfit]),
    )


def _no_fit(name: Array, status: str) -> Synapses:
    blank = np.full(1, np.nan)
    return Synapses(
        ids=name,
        status=np.array([status]),
        order=np.zeros(1, int),
        gain=blank,
        delay=blank,
        polynomial=np.eye(1, MAX_ORDER + 1),
        coefficient_errors=np.eye(1, MAX_ORDER + 1) * blank,
        gain_error=blank,
        lag_error=blank,
        misfit=blank,
    )
