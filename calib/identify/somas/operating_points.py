"""Reading working ranges and operating points off tuning curves."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.model.tuning import Tuning, first_crossing, is_flat, point_noise


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Drives of centre +- swing, each (n,), keep a neuron firing; a typical one at `rate` Hz."""

    centre: Array
    swing: Array
    rate: float


# A neuron's working range reaches at least to where it fires at this share of a typical top rate.
_WORKING_SHARE = 0.7
# A probe keeps a neuron above this share of its top rate, where its curve is fairly straight.
_LOWEST_PROBED_SHARE = 0.4

# A curve has a peak if it falls by this share after it. It is then probed up to the second share.
_LEAST_FALL = 0.2
_SHARE_OF_PEAK = 0.75
# The fall must also be this many times the noise on one point of the curve.
_PEAK_SIGMAS = 4

# Such a neuron keeps at least this share of its working range.
_LEAST_RANGE_SHARE = 0.5


def _rising(tuning: Tuning) -> tuple[Array, Array]:
    """Return the curves, turned to rise and made monotonic, and each one's direction.

    A curve that rises and then falls, as under depolarisation block, is followed only part of the
    way up. Near its peak, the rate no longer tells the drive.
    """
    rates = tuning.rates
    half = rates.shape[1] // 2
    peaked = has_peak(tuning)
    is_rising = peaked | (rates[:, half:].mean(1) >= rates[:, :half].mean(1))
    rates = np.where(is_rising[:, None], rates, rates[:, ::-1])
    if peaked.any():
        smooth = _smoothed(rates)
        ceiling = _SHARE_OF_PEAK * smooth.max(1, keepdims=True)
        is_past = np.maximum.accumulate(smooth >= ceiling, 1)
        rates = np.where(peaked[:, None] & is_past, ceiling, rates)
    # The mean of the upper and lower envelopes is monotonic, and not pushed either way by noise.
    upper = np.maximum.accumulate(rates, 1)
    lower = np.minimum.accumulate(rates[:, ::-1], 1)[:, ::-1]
    return (upper + lower) / 2, np.where(is_rising, 1.0, -1.0)


def _smoothed(rates: Array) -> Array:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(rates, 3, axis=1, mode="nearest")


def has_peak(tuning: Tuning) -> Array:
    """(n,) True for neurons whose rate rises with the drive, and then clearly falls again."""
    rates = tuning.rates
    top = _smoothed(rates).max(1)
    higher_end = np.maximum(rates[:, :4].mean(1), rates[:, -4:].mean(1))
    # Counting noise grows with the rate, so it is taken where the curve is high.
    noise = point_noise(tuning, where=_smoothed(rates) >= top[:, None] / 2)
    return top - higher_end > np.maximum(_LEAST_FALL * top, _PEAK_SIGMAS * noise)


def within_good_range(tuning: Tuning) -> Tuning:
    """Return `tuning` with the working range of peaked neurons ended before they fall silent.

    If all fell silent near the edge of the range, nothing could be decoded there.
    """
    smooth = _smoothed(tuning.rates)
    is_strong = smooth >= _SHARE_OF_PEAK * smooth.max(1, keepdims=True)
    last_strong = np.where(is_strong, tuning.drives * np.sign(tuning.scale)[:, None], -np.inf).max(
        1
    )
    share = np.clip(last_strong / np.abs(tuning.scale), _LEAST_RANGE_SHARE, 1)
    return replace(tuning, scale=tuning.scale * np.where(has_peak(tuning), share, 1))


def _drive_for(rates: Array, tuning: Tuning, wanted: Array) -> Array:
    return tuning.span * first_crossing(rates, np.linspace(-1, 1, rates.shape[1]), wanted)


def _typical_top(tuning: Tuning, curves: Array, alive: Array) -> float:
    """Return the rate of a typical neuron at nominal full scale, from the rising `curves`."""
    rates = replace(tuning, rates=curves).at(np.ones(len(curves)))[alive]
    return float(np.median(rates[rates > 0])) if (rates > 0).any() else float(tuning.rates.max())


def typical_top_rate(tuning: Tuning, usable: Array) -> float:
    """Return the rate, in Hz, that a typical neuron reaches within its working range."""
    rates = tuning.at(np.linspace(-1, 1, 9)[:, None] * tuning.scale)
    return float(np.median(rates.max(0)[usable]))


def working_range(rough: Tuning, alive: Array) -> Array:
    """Return (n,): full scale, or more for a neuron that is still slow or silent there."""
    rates, _ = _rising(rough)
    wanted = _WORKING_SHARE * np.minimum(_typical_top(rough, rates, alive), rates[:, -1])
    return np.where(alive, np.maximum(_drive_for(rates, rough, wanted), 1), 1)


def operating_points(tuning: Tuning, max_rate: float = np.inf) -> OperatingPoints:
    """Return the stretch of each curve from 40% of a typical top rate up to that rate."""
    rates, direction = _rising(tuning)
    drives = tuning.drives
    alive = ~is_flat(tuning)
    lowest, highest = rates[:, 0], rates[:, -1]
    # Both ends must lie on the rising part of a neuron's own curve, even if it never falls silent.
    top = np.minimum(min(_typical_top(tuning, rates, alive), max_rate), 0.97 * highest)
    top = np.maximum(top, lowest + 0.3 * (highest - lowest))
    bottom = np.maximum(_LOWEST_PROBED_SHARE * top, lowest + 0.05 * (top - lowest))
    low = _drive_for(rates, tuning, bottom)
    high = _drive_for(rates, tuning, top)
    swing = np.maximum(high - low, drives[:, 1] - drives[:, 0]) / 2
    typical_rate = float(np.median((top + bottom)[alive]) / 2) if alive.any() else 100.0
    return OperatingPoints(direction * (low + swing), swing, typical_rate)


def drives_for_rates(tuning: Tuning, rates: Array) -> Array:
    """Return the drives that give `rates`, (samples, n); NaN where a curve is too flat to tell."""
    curves, direction = _rising(tuning)
    drives = tuning.drives
    result = np.full(rates.shape, np.nan)
    for i, curve in enumerate(curves):
        steep = (curve > curve[0] + 0.15 * np.ptp(curve)) & (np.gradient(curve) > 0)
        if steep.any():
            # Noise carries rates past the top of the curve; dropping those would bias the rest.
            known, levels = curve[steep], drives[i, steep]
            last_quarter = len(known) * 3 // 4
            slope = (levels[-1] - levels[last_quarter]) / max(known[-1] - known[last_quarter], 1e-9)
            beyond = slope * np.maximum(rates[:, i] - known[-1], 0)
            result[:, i] = np.interp(rates[:, i], known, levels, left=np.nan) + beyond
    return result * direction
