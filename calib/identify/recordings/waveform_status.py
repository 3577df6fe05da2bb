"""The error bars and the status of a fit in time."""

import numpy as np

from calib.identify.recordings.departures import ERRORS_APART, LARGEST_SHIFT, Doubt
from calib.identify.recordings.input_readings import MIN_SAMPLES
from calib.identify.recordings.judged_fits import PoleFit, RecordingFit, with_review
from calib.identify.recordings.reading_choice import ChosenReading
from calib.identify.recordings.second_order import SecondOrder, fit_second_order
from calib.identify.recordings.waveform import (
    Waveform,
    WaveformFit,
    power_beyond_noise,
    sample_noise,
)
from calib.identify.recordings.waveform_review import review_waveform
from calib.identify.synapses.pole_fits import no_fit
from calib.model.measurements import Recording
from calib.model.readouts import BENCH

# Rates from spike lists are coarse, so they may miss the fit by this many times more.
_SPIKE_TOLERANCE_FACTOR = 5
# The record must go on for this many time constants after the input starts.
_SETTLING_TAUS = 2.0
# A misfit is put down to the samples, or a simulator's steps, if the pole lasts fewer than these.
_COARSE_STEPS = 2
# A response is linear if a wider linear model leaves this share of the misfit's power.
_LEFT_IF_LINEAR = 0.05


def judged(
    recording: Recording,
    choice: ChosenReading,
    whole: Waveform,
    input_noise: float,
    order: int | None,
) -> RecordingFit:
    """Return the fit as one synapse. `whole` has the samples that were taken for glitches too."""
    name, data, model = recording.ids, choice.data, choice.model
    gain = model.linear[0]
    driven = gain * data.regressors(model.taus, model.delay, data.times)[:, 0]
    if np.var(driven) * len(driven) <= 30 * model.error or np.ptp(data.values) == 0:
        if np.std(data.values) <= 3 * sample_noise(data.values):
            return RecordingFit(no_fit(name, "dead"))
        linear = _wider_linear_fit(whole, model)
        return RecordingFit(no_fit(name, linear.status if linear else "nonlinear"), linear=linear)

    # The circuit is judged by its best fit, and the user's order by how far it is from that.
    best = model if order is None or recording.from_spikes else data.choose()
    review = review_waveform(data, best, input_noise)
    misfit, shift = _misfit(data, best)
    if recording.from_spikes:  # The neuron's own response is in its rate, and is no fault.
        review = review._replace(is_refuted=False)
        fails = misfit > _SPIKE_TOLERANCE_FACTOR * BENCH.tolerance
    else:
        fails = misfit > BENCH.tolerance or shift > LARGEST_SHIFT * best.lag
    # No response leads its input. One that seems to has had its edges before they were sampled.
    delay = max(model.delay, 0.0)
    doubts = [
        Doubt(choice.lag_doubt, choice.gain_doubt, "shape"),
        Doubt(abs(best.lag - model.lag), abs(best.linear[0] - gain), "order"),
        Doubt(shift / ERRORS_APART, 0.0, "misfit"),
        # A fast pole can have been traded for that lead.
        Doubt((delay - model.delay) / ERRORS_APART * (len(model.taus) > 1)),
        # A rate is a mean over its bin, which blurs the rise this much.
        Doubt(recording.from_spikes * data.step**2 / (24 * model.taus[0])),
    ]
    misses = fails or review.is_refuted
    linear = (
        _wider_linear_fit(whole, best) if misses or len(whole.times) > len(data.times) else None
    )
    # A recorded input jitters before it really starts.
    moved = np.abs(driven - driven[0]) > 0.05 * np.ptp(driven)
    began = max(data.times[max(int(np.argmax(moved)) - 1, 0)], data.reading.times[0])
    step = data.step if recording.from_spikes else data.step_where_moving(driven)
    kind = linear and linear.status
    faults = {
        "saturated": _is_clipped(data, model),
        "ringing": kind == "ringing",
        "unmodelled": kind == "unmodelled",
        "unsettled": data.times[-1] - began < _SETTLING_TAUS * model.taus[0],
        "undersampled": model.taus[0] < step * (_COARSE_STEPS if misses else 1),
    }
    fit = PoleFit(model.taus, delay, gain, data.covariance(model))
    return with_review(name, fit, review, doubts, misfit, fails, faults)._replace(linear=linear)


def _misfit(data: Waveform, model: WaveformFit) -> tuple[float, float]:
    """Return the error beyond noise as a share of the response, and as a change of c_1 / c_0.

    That is the change which would move the response as far, where the response depends on it.
    """
    response_rms = np.ptp(data.values - model.residual) / np.sqrt(12) + 1e-300
    by_lag = np.abs(data.sensitivities(model)[0][:, 0]) / response_rms + 1e-100
    residual = model.residual / response_rms
    shift = power_beyond_noise(residual, by_lag) / np.average(by_lag**2, weights=by_lag)
    return power_beyond_noise(residual) ** 0.5, float(shift**0.5)


def _wider_linear_fit(data: Waveform, model: WaveformFit) -> SecondOrder | None:
    """Return a second-order model with zeros, if it alone explains what `model` misses."""
    wider = fit_second_order(data)
    missed = power_beyond_noise(data.project(model.taus, model.delay).residual)
    explains = power_beyond_noise(wider.residual) < _LEFT_IF_LINEAR * missed
    return wider if explains and wider.status else None


def _is_clipped(data: Waveform, model: WaveformFit) -> bool:
    """Return whether samples pile up on a rail that a fit to the other samples goes beyond."""
    for sign in (1, -1):
        clipped = sign * data.values == (sign * data.values).max()
        piles_up = clipped.sum() >= max(5, 0.01 * len(clipped))
        if not piles_up or len(np.unique(data.times[~clipped])) < MIN_SAMPLES:
            continue
        rest = data.subset(~clipped)
        rest.has_initial_state = data.has_initial_state and not clipped[:3].any()
        free = rest.choose()
        beyond = sign * (rest.predict(free, data.times[clipped]) - data.values[clipped])
        margin = 2 * sample_noise(free.residual) + 0.015 * np.ptp(data.values)
        if np.median(beyond) > margin and free.error < np.mean(model.residual[~clipped] ** 2):
            return True
    return False
