"""The departures that a recorded waveform is tested for."""

from collections.abc import Iterator

import numpy as np

from calib.base.arrays import Array, block_means
from calib.identify.recordings.coloured_noise import noise_models, whitened_products
from calib.identify.recordings.departures import (
    BRANCH_SHARE,
    HIDDEN_LAG,
    LARGEST_SHIFT,
    Departure,
    Review,
    Terms,
    branch,
    branch_taus,
    review,
)
from calib.identify.recordings.exact_response import unit_response
from calib.identify.recordings.input_readings import InputReading
from calib.identify.recordings.waveform import Waveform, WaveformFit

# A longer record is tested on the means of blocks of samples.
_MAX_ROWS = 20_000
# An instrument's own lowpass is taken to last this many samples.
_INSTRUMENT_STEPS = 1.5
# A misfit worth less than this share of c_1 / c_0 may be a simulator's, however clear it is.
_HARMLESS = 0.002


def review_waveform(data: Waveform, model: WaveformFit, input_noise: float) -> Review:
    """Test a fit in time. `input_noise` is the deviation of that on the record of its input."""
    k, block = len(model.taus), -(-len(data.times) // _MAX_ROWS)
    scale = np.ptp(data.values)
    has_impulses = data.reading.impulses.any()
    own_columns, widths = data.sensitivities(model)
    if not model.free_delay:
        widths[k] = min(HIDDEN_LAG * model.lag, widths[k] if has_impulses else np.inf)
    places = np.arange(len(widths))
    own = Terms(widths, 1.0 * (places <= k), 1.0 * (places == k + 1))
    departures, columns = [], [block_means(own_columns, block)]
    for departure, added in _departures(data, model):
        departures.append(departure)
        columns.append(block_means(np.column_stack(added), block))
    stacked = np.hstack([*columns, block_means(model.residual[:, None], block)]) / scale
    times = block_means(data.times[:, None], block)[:, 0]
    noises = noise_models([model.taus[0], _INSTRUMENT_STEPS * block * data.step])
    products = [whitened_products(times, stacked, noise) for noise in noises]
    # What is left of that noise in a cleaned input is smooth, and could pass for a departure.
    floor = data.floor + (model.linear[0] * input_noise) ** 2 / block
    # Gear's rule of second order, the coarser of SPICE's two, misses a time constant by this share.
    stepping = (data.step_where_moving(data.values - model.residual) / model.taus[0]) ** 2 / 3
    harmless = float(np.clip(stepping, _HARMLESS, LARGEST_SHIFT))
    return review(own, departures, products, len(times), floor / scale**2, model.lag, harmless)


def _departures(data: Waveform, model: WaveformFit) -> Iterator[tuple[Departure, list[Array]]]:
    """Yield each departure, with what a unit of each of its terms adds to the response."""
    times, reading, gain, lag = data.times, data.reading, model.linear[0], model.lag
    for tau in branch_taus(lag, data.step, data.span):
        columns = data.regressors(np.array([tau]), model.delay, times).T
        yield branch(tau, lag, gain, len(columns) > 2), [gain * columns[0], *columns[2:]]
    if not reading.impulses.any():
        terms = Terms(*np.array([[4 * BRANCH_SHARE], [-lag], [gain]]))
        yield Departure("feedthrough", terms), [gain * reading.at(times)]

    fitted = data.values - model.residual
    size = np.ptp(fitted) / 2
    level = (fitted - fitted.min()) / size - 1
    terms = Terms(np.ones(2), np.zeros(2), np.zeros(2))
    yield Departure("saturation", terms, is_linear=False), [size * level**2, size * level**3]

    # A time constant that differs with the direction acts as an input of the response's speed.
    gaps = np.diff(times)
    speeds = np.append(np.abs(np.diff(fitted)) / np.where(gaps > 0, gaps, np.inf), 0)
    moving = InputReading("held", times, speeds[:, None], np.zeros(len(times)), 0.0)
    terms = Terms(np.array([lag]), np.zeros(1), np.zeros(1))
    yield (
        Departure("unequal rise and decay", terms, is_linear=False),
        [unit_response(moving, times, model.taus[:1], 0)],
    )
