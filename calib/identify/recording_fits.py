"""From bench recordings to synapses, each with a status."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from calib.base.arrays import Array, join
from calib.base.progress import track, warn
from calib.identify.measurements import Excitation, Recording
from calib.identify.readouts import BENCH
from calib.identify.synapses import MAX_ORDER, Synapses
from calib.identify.uncertainty import standard_errors
from calib.identify.waveform import Model, Waveform
from calib.theory import series

# Rates from spike lists are coarse, so they may miss the fit by this many times more.
_SPIKE_TOLERANCE_FACTOR = 5
_MIN_SAMPLES = 8
# A glitch is a burst shorter than half of this many samples. No more than a share are glitches.
_GLITCH_WINDOW = 7
_MAX_GLITCH_SHARE = 0.02
# The record must go on for this many time constants after the input starts.
_SETTLING_TAUS = 2.0
# With fewer responses, starting worker processes takes longer than it saves.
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
    parts = []
    glitches = Counter[str]()
    for (synapse, ignored), one in zip(fits, track(singles, "Fitting responses")):
        parts.append(synapse)
        glitches[one.source] += ignored
    if files := [source for source, count in glitches.items() if count]:
        where = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more files"
        warn(f"{where}: {glitches.total()} samples were ignored as readout glitches.")
    return join(parts)


def _fit_one(recording: Recording, order: int | None) -> tuple[Synapses, int]:
    """Return the fit to a recording's only response, and how many samples were glitches."""
    known = ~np.isnan(recording.outputs[:, 0])
    times, values = recording.times[known], recording.outputs[known, 0]
    if len(np.unique(times)) < _MIN_SAMPLES:
        return _no_fit(recording.ids, "undersampled"), 0
    if np.ptp(values) == 0:
        return _no_fit(recording.ids, "dead"), 0
    tolerance = BENCH.tolerance
    if recording.from_spikes:
        order = order or 1  # Rates blur anything faster than their intervals.
        tolerance *= _SPIKE_TOLERANCE_FACTOR
    data, model, good = _fit_past_glitches(
        times, values, recording.excitation, lambda d: d.choose(order)
    )
    # A small misfit that another order removes comes from the user's choice, not the circuit.
    if (
        order is not None
        and tolerance < _held_out_misfit(data, model) <= 2 * tolerance
        and _held_out_misfit(data, data.choose()) <= tolerance
    ):
        tolerance *= 2
    return _as_synapse(recording.ids, data, model, tolerance), int((~good).sum())


def fitted_response(recording: Recording, column: int, synapse: Synapses) -> tuple[Array, Array]:
    """Return a fitted synapse's response at the recording's times, and where the glitches are."""
    values = recording.outputs[:, column]
    glitch = np.zeros(len(values), bool)
    if not synapse.order[0]:
        return np.full(len(values), np.nan), glitch
    known = ~np.isnan(values)
    taus = synapse.time_constants[0, : synapse.order[0]]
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
    """Return the data without glitches, the fit to them, and which samples were kept."""
    smooth = median_filter(values, _GLITCH_WINDOW, mode="mirror")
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
        stray = np.abs(residual - median_filter(residual, _GLITCH_WINDOW, mode="mirror")) > limit
        stray &= np.abs(residual) > limit
        if attempt == 2 or (stray == ~good).all() or stray.mean() > _MAX_GLITCH_SHARE:
            break
        good = ~stray
    return data, model, good


def _held_out_misfit(data: Waveform, model: Model) -> float:
    """Refit without every third stretch, and return the error beyond noise on those stretches."""
    count = len(data.times)
    stretch = np.arange(count) // max(count // 60, 1)
    held_out = stretch % 3 == 1
    rest = data.subset(~held_out)
    refitted = rest.refine(model.taus, model.delay, model.free_delay)
    squared_error = (data.values - rest.predict(refitted, data.times)) ** 2
    fitted = data.values - model.residual
    noise_variance = _noise(model.residual) ** 2

    def beyond_noise(samples: Array) -> float:
        five_deviations = 5 * np.sqrt(2 / samples.sum())
        return squared_error[samples].mean() - noise_variance * (1 + five_deviations)

    # Quiet stretches say nothing of linearity, so they are not allowed to water the error down.
    slope = np.abs(np.gradient(fitted))
    moving = held_out & (slope > 0.05 * slope.max())
    excess = max(beyond_noise(samples) for samples in (held_out, moving) if samples.any())
    response_rms = np.ptp(fitted) / np.sqrt(12)
    return float(np.sqrt(max(excess, 0)) / (response_rms + 1e-300))


def _is_clipped(data: Waveform, model: Model) -> bool:
    """Return whether samples pile up on a rail that a fit to the other samples goes beyond."""
    for sign in (1, -1):
        clipped = sign * data.values == (sign * data.values).max()
        piles_up = clipped.sum() >= max(5, 0.01 * len(clipped))
        if not piles_up or len(np.unique(data.times[~clipped])) < _MIN_SAMPLES:
            continue
        rest = data.subset(~clipped)
        rest.has_initial_state = data.has_initial_state and not clipped[:3].any()
        free = rest.choose()
        beyond = sign * (rest.predict(free, data.times[clipped]) - data.values[clipped])
        margin = 2 * _noise(free.residual) + 0.015 * np.ptp(data.values)
        if np.median(beyond) > margin and free.error < np.mean(model.residual[~clipped] ** 2):
            return True
    return False


def _standard_errors(
    data: Waveform, model: Model, polynomial: Array, delay: float
) -> tuple[Array, Array, Array]:
    """Carry the covariance of the time constants, delay and gain over to the coefficients."""
    k = len(model.taus)
    gain = model.linear[0]
    jacobian = np.zeros((MAX_ORDER + 2, k + 2))
    for i in range(k):
        jacobian[1 : k + 1, i] = series.from_time_constants(np.delete(model.taus, i)) / gain
    jacobian[-1, k] = 1
    jacobian[:-1, k + 1] = -polynomial / gain**2
    covariance = jacobian @ data.covariance(model) @ jacobian.T
    return standard_errors(np.append(polynomial / gain, delay)[None], covariance[None])


def _as_synapse(name: Array, data: Waveform, model: Model, tolerance: float) -> Synapses:
    """Return the fit as one synapse, with its errors and status."""
    k = len(model.taus)
    gain = model.linear[0]
    driven = gain * data.regressors(model.taus, model.delay, data.times)[:, 0]
    insignificant = np.var(driven) * len(driven) < 30 * model.error
    if gain == 0 or insignificant or np.ptp(data.values) == 0:
        varies = np.std(data.values) > 3 * _noise(data.values)
        return _no_fit(name, "nonlinear" if varies else "dead")
    # No response leads its input. A fit that does has taken a smooth input for a held one.
    delay = max(model.delay, 0.0)
    polynomial = series.truncate(series.from_time_constants(model.taus), MAX_ORDER)
    errors, gain_error, lag_error = _standard_errors(data, model, polynomial, delay)
    relative_error = max(gain_error[0] / abs(gain), lag_error[0] / (model.taus.sum() + delay))
    misfit = _held_out_misfit(data, model)
    # A recorded input jitters before it really starts.
    moved = np.abs(driven - driven[0]) > 0.05 * np.ptp(driven)
    began = max(data.times[max(int(np.argmax(moved)) - 1, 0)], data.excitation.times[0])
    reasons = {
        "saturated": _is_clipped(data, model),
        "unsettled": data.times[-1] - began < _SETTLING_TAUS * model.taus[0],
        "undersampled": model.taus[0] < data.step,
        "nonlinear": misfit > tolerance,
        "noisy": not relative_error <= BENCH.max_error,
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
        coefficient_errors=np.full((1, MAX_ORDER + 1), np.nan),
        gain_error=blank,
        lag_error=blank,
        misfit=blank,
    )
