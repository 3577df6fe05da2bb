"""Letting the response say how its input is to be read, and what that leaves open."""

from dataclasses import dataclass, replace

import numpy as np

from calib.identify.recordings.departures import ERRORS_APART
from calib.identify.recordings.input_readings import InputReading
from calib.identify.recordings.waveform import PENALTY, Waveform, WaveformFit

# A reading stays open unless it costs more than a delay does, with evidence to spare.
_STILL_OPEN = 3 * PENALTY
# What the likeliest reading may lose by and still be taken.
_HEAD_START = PENALTY
# Readings that differ by less than this share of c_1 / c_0 are not worth fitting.
_NEGLIGIBLE = 5e-4


@dataclass(frozen=True, eq=False)
class ChosenReading:
    """The reading that was taken, with its fit. The doubts are standard errors to be added."""

    data: Waveform
    model: WaveformFit
    lag_doubt: float = 0.0
    gain_doubt: float = 0.0


def choose_reading(
    data: Waveform,
    model: WaveformFit,
    others: list[InputReading],
    half_step: float,
    order: int | None,
) -> ChosenReading:
    """Return the best of the fit under the likeliest reading, and fits under the `others`."""
    if not others or half_step < _NEGLIGIBLE * model.lag:
        return ChosenReading(data, model, _edge_doubt(data, model))
    problems = [data, *map(data.with_reading, others)]
    models = [model, *(problem.choose(order) for problem in problems[1:])]
    # No response leads its input, so a fit that does has misread it. But a difference equation may
    # answer within the input's own sample, which is a lead of just one.
    leads = np.array([fit.free_delay and fit.delay < -0.25 * half_step for fit in models])
    criteria = data.criteria(models, problems) + np.where(leads & ~leads.all(), np.inf, 0)
    best = int(np.argmin(criteria - _HEAD_START * (np.arange(len(models)) == 0)))
    still_open = [fit for fit, x in zip(models, criteria) if x < criteria[best] + _STILL_OPEN]
    lags = np.array([fit.lag for fit in still_open]) - models[best].lag
    gains = np.array([fit.linear[0] for fit in still_open]) - models[best].linear[0]
    lag_doubt, gain_doubt = (float(np.abs(x).max() / ERRORS_APART) for x in (lags, gains))
    return ChosenReading(problems[best], models[best], lag_doubt, gain_doubt)


def _edge_doubt(data: Waveform, model: WaveformFit) -> float:
    """An edge lies anywhere between two samples, unless the response starts right on a sample."""
    width = data.reading.edge_doubt
    if width == 0:
        return 0.0
    k = len(model.taus)
    delay_variance = data.covariance(replace(model, free_delay=True))[k, k]
    starts_on_a_sample = not model.free_delay and delay_variance < (0.15 * width) ** 2
    return 0.0 if starts_on_a_sample else width / 4
