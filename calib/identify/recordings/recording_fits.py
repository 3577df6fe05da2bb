"""From one bench recording to a synapse with a status."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from calib.base.arrays import Array
from calib.identify.recordings.departures import Doubt
from calib.identify.recordings.input_noise import without_noise
from calib.identify.recordings.input_readings import Reading, half_step, readings
from calib.identify.recordings.judged_fits import PoleFit, RecordingFit, with_review
from calib.identify.recordings.reading_choice import Choice, choose_reading
from calib.identify.recordings.waveform import PENALTY, Model, Waveform
from calib.identify.recordings.waveform_review import review_waveform
from calib.identify.synapses.pole_fits import no_fit
from calib.model.measurements import Recording
from calib.model.readouts import BENCH
from calib.model.synapses import Synapses

# Rates from spike lists are coarse, so they may miss the fit by this many times more.
_SPIKE_TOLERANCE_FACTOR = 5
# The rates beside the input's edges are left out if they are less than this share of all.
_MAX_BLURRED_SHARE = 0.25
_MIN_SAMPLES = 8
# A glitch is a burst shorter than half of this many samples. No more than a share are glitches.
_GLITCH_WINDOW = 7
_MAX_GLITCH_SHARE = 0.02
# The record must go on for this many time constants after the input starts.
_SETTLING_TAUS = 2.0


def fit_recording(recording: Recording, order: int | None) -> RecordingFit:
    """Return the fit to a recording's only response."""
    known = ~np.isnan(recording.outputs[:, 0])
    if recording.from_spikes:
        known &= ~_blurred_by_an_edge(recording)
    times, values = recording.times[known], recording.outputs[known, 0]
    if len(np.unique(times)) < _MIN_SAMPLES:
        return RecordingFit(no_fit(recording.ids, "undersampled"))
    if np.ptp(values) == 0:
        return RecordingFit(no_fit(recording.ids, "dead"))
    tolerance = BENCH.tolerance
    if recording.from_spikes:
        order = order or 1  # Rates blur anything faster than their intervals.
        tolerance *= _SPIKE_TOLERANCE_FACTOR
    as_recorded = recording
    versions, input_noise = _versions(recording)
    for version in versions:
        recording = version
        likeliest, *others = _readings(recording)
        data, model, good = _fit_past_glitches(times, values, likeliest, lambda d: d.choose(order))
        if recording is as_recorded or not _was_driven_by_noise(data, model, as_recorded):
            break
    choice = choose_reading(data, model, others, half_step(recording.excitation), order)
    if choice.data is not data and not good.all():  # The misread input may have made the glitches.
        reading = choice.data.reading
        data, model, good = _fit_past_glitches(times, values, reading, lambda d: d.choose(order))
        choice = replace(choice, data=data, model=model)
    choice = _at_rest_if_possible(choice, order)
    data, model = choice.data, choice.model
    # A small misfit that another order removes comes from the user's choice, not the circuit.
    if (
        order is not None
        and tolerance < _held_out_misfit(data, model) <= 2 * tolerance
        and _held_out_misfit(data, data.choose()) <= tolerance
    ):
        tolerance *= 2
    fit = _judged(recording, choice, tolerance, input_noise, order)
    # Where the model is wrong, it cannot say which samples are.
    return fit if fit.synapse.status[0] == "nonlinear" else fit._replace(n_glitches=(~good).sum())


def _blurred_by_an_edge(recording: Recording) -> Array:
    """Return (samples,): True for the rates within a bin of an edge, unless those are many.

    A rate is a mean over its bin, so it seems to move before the edge. That biases the fit.
    """
    times, drive = recording.times, recording.excitation
    jumps = np.abs(np.diff(drive.levels, prepend=drive.before))
    edges = drive.times[jumps > 0.5 * jumps.max()]
    width = np.ptp(times) / max(len(times) - 1, 1)
    is_near = np.searchsorted(edges, times - width) < np.searchsorted(edges, times + width)
    return is_near & (is_near.mean() < _MAX_BLURRED_SHARE)


def _at_rest_if_possible(choice: Choice, order: int | None) -> Choice:
    """Drop an initial state that the data do not ask for. It would mimic an edge at the start."""
    data, model = choice.data, choice.model
    if not data.has_initial_state:
        return choice
    resting = data.at_rest()
    found = resting.refine(model.taus, model.delay, model.free_delay)
    without, with_state = data.criteria([found, model])
    if without > with_state + PENALTY:
        return choice
    is_simplest = len(found.taus) == 1 and not found.delay
    return replace(choice, data=resting, model=found if is_simplest else resting.choose(order))


def _versions(recording: Recording) -> tuple[list[Recording], float]:
    """Return the recording without any noise on its input and as it is, and that noise's size."""
    if (found := without_noise(recording.excitation)) is None:
        return [recording], 0.0
    return [replace(recording, excitation=found[0]), recording], found[1]


def _was_driven_by_noise(data: Waveform, model: Model, as_recorded: Recording) -> bool:
    """Return whether a fit to the clean input is better with the noise: that was played, then."""
    candidates = _readings(as_recorded)
    alike = [x for x in candidates if x.shape == data.reading.shape]
    noisy = data.with_reading((alike or candidates)[0])
    with_noise = noisy.project(model.taus, model.delay, model.free_delay)
    of_clean, of_noisy = data.criteria([model, with_noise])
    return bool(of_noisy < of_clean - PENALTY)


def _readings(recording: Recording) -> list[Reading]:
    gaps = np.diff(recording.times)
    is_even = np.quantile(gaps, 0.95) < 1.01 * np.quantile(gaps, 0.05)
    return readings(recording.excitation, is_even and not recording.from_spikes)


def fitted_response(recording: Recording, column: int, synapse: Synapses) -> tuple[Array, Array]:
    """Return a fitted synapse's response at the recording's times, and where the glitches are."""
    values = recording.outputs[:, column]
    glitch = np.zeros(len(values), bool)
    if not synapse.order[0]:
        return np.full(len(values), np.nan), glitch
    known = ~np.isnan(values)
    taus = synapse.time_constants[0, : synapse.order[0]]
    times = recording.times[known]

    def project(data: Waveform) -> Model:
        return data.project(taus, synapse.delay[0])

    candidates = [reading for version in _versions(recording)[0] for reading in _readings(version)]
    reading = min(candidates, key=lambda r: project(Waveform(times, values[known], r)).error)
    data, model, good = _fit_past_glitches(times, values[known], reading, project)
    glitch[known] = ~good
    return data.predict(model, recording.times), glitch


def _noise(residual: Array) -> float:
    """Return the deviation of the part of `residual` that changes from sample to sample."""
    jumps = np.abs(np.diff(residual))
    return float(np.sqrt(np.mean(np.minimum(jumps, 4 * np.quantile(jumps, 0.8)) ** 2) / 2))


def _fit_past_glitches(
    times: Array, values: Array, reading: Reading, fit: Callable[[Waveform], Model]
) -> tuple[Waveform, Model, Array]:
    """Return the data without glitches, the fit to them, and which samples were kept."""
    smooth = median_filter(values, _GLITCH_WINDOW, mode="mirror")
    good = np.abs(values - smooth) <= 1.5 * np.ptp(smooth) + 8 * _noise(values)
    # The peak after a pulse stands out too, but is real.
    if len(reading.times) < len(times) / 4:
        after = np.searchsorted(times, reading.times)[:, None] + np.arange(3)
        good[after[after < len(times)]] = True
    # Nothing else shows the level before an early edge, so no other sample could contradict these.
    is_needed = _before_an_early_edge(times, reading)
    good |= is_needed
    for attempt in range(3):
        data = Waveform(times[good], values[good], reading)
        model = fit(data)
        residual = values - data.predict(model, times)
        limit = 6 * _noise(model.residual) + 0.02 * np.ptp(smooth)
        # A glitch is a short burst; a long run of large errors is the model's fault, and stays.
        stray = np.abs(residual - median_filter(residual, _GLITCH_WINDOW, mode="mirror")) > limit
        # It also stands out from its neighbours, whatever the model says.
        stray &= (np.abs(residual) > limit) & (values != smooth) & ~is_needed
        if attempt == 2 or (stray == ~good).all() or stray.mean() > _MAX_GLITCH_SHARE:
            break
        good = ~stray
    return data, model, good


def _before_an_early_edge(times: Array, reading: Reading) -> Array:
    """Return (samples,): True before the input first jumps, if that is within a glitch's length."""
    levels = reading.at(times)
    is_before = times <= reading.times[0]
    is_before |= np.cumsum(np.abs(levels - reading.before) > 0.5 * np.ptp(levels)) == 0
    return is_before & (is_before.sum() <= _GLITCH_WINDOW // 2)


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


def _judged(
    recording: Recording, choice: Choice, tolerance: float, input_noise: float, order: int | None
) -> RecordingFit:
    """Return the fit as one synapse, with its errors and status."""
    name, data, model = recording.ids, choice.data, choice.model
    gain = model.linear[0]
    driven = gain * data.regressors(model.taus, model.delay, data.times)[:, 0]
    insignificant = np.var(driven) * len(driven) < 30 * model.error
    if gain == 0 or insignificant or np.ptp(data.values) == 0:
        varies = np.std(data.values) > 3 * _noise(data.values)
        return RecordingFit(no_fit(name, "nonlinear" if varies else "dead"))
    # No response leads its input. One that seems to has had its edges before they were sampled.
    delay = max(model.delay, 0.0)
    # But a fast pole can also have been traded for that lead.
    traded = (delay - model.delay) / 3 * (len(model.taus) > 1)
    # A rate is a mean over its bin, which blurs the rise this much.
    blur = recording.from_spikes * data.step**2 / (24 * model.taus[0])
    review = review_waveform(data, model, input_noise)
    of_order = Doubt()
    if recording.from_spikes:  # The neuron's own response is in its rate, and is no fault.
        review = review._replace(is_refuted=False)
    elif order is not None and review.real:  # That may be a pole which the user left out.
        free = data.choose()
        review = review_waveform(data, free, input_noise)
        of_order = Doubt(abs(free.lag - model.lag), abs(free.linear[0] - gain), "order")
    doubts = [
        Doubt(choice.lag_doubt, choice.gain_doubt, "shape"),
        Doubt(np.hypot(traded, blur)),
        of_order,
    ]
    misfit = _held_out_misfit(data, model)
    # A recorded input jitters before it really starts.
    moved = np.abs(driven - driven[0]) > 0.05 * np.ptp(driven)
    began = max(data.times[max(int(np.argmax(moved)) - 1, 0)], data.reading.times[0])
    step = data.step if recording.from_spikes else data.step_where_moving(driven)
    faults = {
        "saturated": _is_clipped(data, model),
        "unsettled": data.times[-1] - began < _SETTLING_TAUS * model.taus[0],
        "undersampled": model.taus[0] < step,
        "nonlinear": misfit > tolerance,
    }
    fit = PoleFit(model.taus, delay, gain, data.covariance(model))
    return with_review(name, fit, review, doubts, misfit, faults)
