"""Fitting one bench recording, with its input read as the response supports."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.identify.recordings.glitches import fit_past_glitches
from calib.identify.recordings.input_noise import without_noise
from calib.identify.recordings.input_readings import MIN_SAMPLES, InputReading, half_step, readings
from calib.identify.recordings.judged_fits import MISFITS, RecordingFit
from calib.identify.recordings.reading_choice import ChosenReading, choose_reading
from calib.identify.recordings.waveform import PENALTY, Waveform, WaveformFit
from calib.identify.recordings.waveform_status import judged
from calib.identify.synapses.pole_fits import no_fit
from calib.model.measurements import Recording
from calib.model.synapses import Synapses

# The rates beside the input's edges are left out if they are less than this share of all.
_MAX_BLURRED_SHARE = 0.25


def fit_recording(recording: Recording, order: int | None) -> RecordingFit:
    """Return the fit to a recording's only response."""
    known = ~np.isnan(recording.outputs[:, 0])
    if recording.from_spikes:
        known &= ~_blurred_by_an_edge(recording)
    times, values = recording.times[known], recording.outputs[known, 0]
    if len(np.unique(times)) < MIN_SAMPLES:
        return RecordingFit(no_fit(recording.ids, "undersampled"))
    if np.ptp(values) == 0:
        return RecordingFit(no_fit(recording.ids, "dead"))
    if recording.from_spikes:
        order = order or 1  # Rates blur anything faster than their intervals.
    as_recorded = recording
    versions, input_noise = _versions(recording)
    for version in versions:
        recording = version
        likeliest, *others = _readings(recording)
        data, model, good = fit_past_glitches(times, values, likeliest, lambda d: d.choose(order))
        if recording is as_recorded or not _was_driven_by_noise(data, model, as_recorded):
            break
    choice = choose_reading(data, model, others, half_step(recording.excitation), order)
    if choice.data is not data and not good.all():  # The misread input may have made the glitches.
        reading = choice.data.reading
        data, model, good = fit_past_glitches(times, values, reading, lambda d: d.choose(order))
        choice = replace(choice, data=data, model=model)
    whole = Waveform(times, values, choice.data.reading)
    fit = judged(recording, _at_rest_if_possible(choice, order), whole, input_noise, order)
    # Where the model is wrong, it cannot say which samples are.
    return fit if fit.synapse.status[0] in MISFITS else fit._replace(n_glitches=(~good).sum())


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


def _at_rest_if_possible(choice: ChosenReading, order: int | None) -> ChosenReading:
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


def _was_driven_by_noise(data: Waveform, model: WaveformFit, as_recorded: Recording) -> bool:
    """Return whether a fit to the clean input is better with the noise: that was played, then."""
    candidates = _readings(as_recorded)
    alike = [x for x in candidates if x.shape == data.reading.shape]
    noisy = data.with_reading((alike or candidates)[0])
    with_noise = noisy.project(model.taus, model.delay, model.free_delay)
    of_clean, of_noisy = data.criteria([model, with_noise])
    return bool(of_noisy < of_clean - PENALTY)


def _readings(recording: Recording) -> list[InputReading]:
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

    def project(data: Waveform) -> WaveformFit:
        return data.project(taus, synapse.delay[0])

    candidates = [reading for version in _versions(recording)[0] for reading in _readings(version)]
    reading = min(candidates, key=lambda r: project(Waveform(times, values[known], r)).error)
    data, model, good = fit_past_glitches(times, values[known], reading, project)
    glitch[known] = ~good
    return data.predict(model, recording.times), glitch
