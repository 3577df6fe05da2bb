"""Telling whether two measurements are of the same chip, by the pattern of its mismatch."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.somas.irregularity import local_variation
from calib.model.measurements import Spectrum
from devices.contract import Spikes

# Below these correlations over neurons, it is another chip. Lags drift apart more than rates do.
_SAME_RATES = 0.6
_SAME_LAGS = 0.3
# A pattern counts if it has this many neurons, and their spread is this many times the noise.
_LEAST_NEURONS = 8
_LEAST_NEURONS_FOR_LAGS = 48
_LEAST_SPREAD = 5
# Less will do where a probe is compared with its own repeat, since its biases then cancel.
_LEAST_SPREAD_IN_A_REPEAT = 2
# Repeating a probe of the same synapses changes their response by less than this share, and noise.
# At least the second share of them must repeat so: on another chip, many do by chance.
_SAME_RESPONSE = 0.05
_SAME_SHARE = 0.8
# Spike counts differ if their scatter is this many standard deviations above that of noise.
_SIGMAS = 4


def _correlation(then: Array, now: Array, noise: Array, least: int, spread: float) -> float:
    """Return the correlation over neurons; 1 if they are too few, or too alike, to tell."""
    known = np.isfinite(then + now + noise)
    then, now = then[known], now[known]
    if len(then) < least or then.std() <= spread * np.median(noise[known]) or not now.std():
        return 1.0
    return float(np.corrcoef(then, now)[0, 1])


def rates_disagree(then: Array, now: Array, noise: Array) -> bool:
    """Return whether mean rates, each (n,) and NaN for neurons that died, are another chip's."""
    return _correlation(then, now, noise, _LEAST_NEURONS, _LEAST_SPREAD) < _SAME_RATES


def lags_disagree(lags: Array, log_shifts: Array, errors: Array, is_repeat: bool = False) -> bool:
    """Return whether lags that moved by `log_shifts` are another chip's.

    Each is (n,) or (receptors, n). `is_repeat` says that the shifts are between two runs of the
    same probe, and not from the fit that gave `lags`.
    """
    then = np.log(np.where(lags > 0, lags, np.nan))
    is_unknown = ~np.isfinite(then + log_shifts + errors)
    # That one receptor is slower than another holds on every chip, so it is no evidence.
    then, now = (_less_mean(x, is_unknown) for x in (then, then + log_shifts))
    spread = _LEAST_SPREAD_IN_A_REPEAT if is_repeat else _LEAST_SPREAD
    return _correlation(then, now, errors, _LEAST_NEURONS_FOR_LAGS, spread) < _SAME_LAGS


def _less_mean(values: Array, is_unknown: Array) -> Array:
    """Return each row's known values less their mean, and NaN for the others."""
    known = np.ma.masked_array(values, is_unknown)
    return np.ma.filled(known - known.mean(-1, keepdims=True), np.nan)


def repeats(first: Spectrum | Spikes, second: Spectrum | Spikes) -> bool:
    """Return whether two answers to one stimulus can be from the same chip in the same state."""
    if isinstance(first, Spectrum) and isinstance(second, Spectrum):
        power = first.amplitudes**2
        change = np.abs(first.response - second.response) ** 2 @ power
        noise = (first.variance + second.variance) @ power
        size = np.abs(first.response) ** 2 @ power
        return bool(np.mean(change <= 3 * noise + _SAME_RESPONSE**2 * size) >= _SAME_SHARE)
    assert isinstance(first, Spikes) and isinstance(second, Spikes)
    n = max(int(spikes.neurons.max(initial=0)) for spikes in (first, second)) + 1
    then, now = (np.bincount(spikes.neurons, minlength=n) for spikes in (first, second))
    fires = then + now > 0
    if not fires.any():
        return True
    then, now = then[fires], now[fires]
    total, count = local_variation(first.steps, first.neurons, n, np.inf).sum(1)
    irregularity = total / count if count else 1.0
    # A chi-squared test. Where a run starts and ends moves a count by up to one spike.
    variance = 0.5 + irregularity * (then + now) + (_SAME_RESPONSE * then) ** 2
    return bool(np.mean((then - now) ** 2 / variance) <= 1 + _SIGMAS * np.sqrt(2 / len(then)))
