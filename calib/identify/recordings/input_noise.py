"""Taking the noise off a recorded input.

Noise on the record never reached the synapse. A fit takes it for a stimulus that got no response,
and so is biased wherever the true stimulus is weak: for one tone, at every other frequency.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct, rfft
from scipy.optimize import least_squares

from calib.base.arrays import Array
from calib.identify.recordings.input_readings import input_samples
from calib.model.measurements import Excitation

_MIN_SAMPLES = 32
_MAX_TONES = 8
# Tones are sought in so many samples. A longer record starts them from there.
_TONE_SAMPLES = 2**14
# What is taken off must be between these shares of the input's range, and about white.
_NOISE_SHARES = (1e-5, 0.1)
_MAX_CORRELATION = 0.6
_LEAST_NOISY_SHARE = 0.1
# A change of level is certain if it is so many standard errors.
_CLEAR_JUMP = 5.0


class _Description(NamedTuple):
    """An input's clean samples, and how many numbers it takes to give them."""

    levels: Array
    size: int


def without_noise(excitation: Excitation) -> tuple[Excitation, float] | None:
    """Return the input as held levels, tones or a smooth curve, and the deviation of the rest.

    There is none unless that rest is white noise.
    """
    if excitation.since is None or len(excitation.times) < _MIN_SAMPLES:
        return None
    times, levels = input_samples(excitation)
    # Noise is on most of a record. The changes of a simulator's input crowd into its edges.
    if np.sum(excitation.times - excitation.since) < _LEAST_NOISY_SHARE * np.ptp(times):
        return None
    span, count = np.ptp(levels), len(levels)
    scaled = (levels - levels.mean()) / span

    def length(description: _Description) -> float:
        """The Bayesian information criterion."""
        error = np.mean((scaled - description.levels) ** 2) + 1e-30
        return count * np.log(error) + description.size * np.log(count)

    found = [_as_levels(scaled), _as_smooth_curve(scaled), *_as_tones(times, scaled)]
    best = min((x for x in found if x.size < count / 1.2), key=length, default=None)
    if best is None:
        return None
    noise = scaled - best.levels
    is_noise = _NOISE_SHARES[0] < noise.std() < _NOISE_SHARES[1]
    changes = np.flatnonzero(np.diff(best.levels)) + 1
    if not (is_noise and len(changes)) or noise[1:] @ noise[:-1] > _MAX_CORRELATION * noise @ noise:
        return None
    clean = levels.mean() + span * best.levels
    cleaned = replace(
        excitation,
        times=times[changes],
        levels=clean[changes],
        impulses=np.zeros(len(changes)),
        before=float(clean[0]),
        since=times[changes - 1],
    )
    return cleaned, float(span * noise.std())


def _as_levels(values: Array) -> _Description:
    """Cut at each clear jump, and then wherever the means on either side clearly differ."""
    jumps = np.abs(np.diff(values))
    # Many of the jumps may be real, so the noise is judged by the smallest third.
    deviation = np.quantile(jumps, 0.3) / 0.545 + 1e-12
    cuts = [0, *(np.flatnonzero(jumps > _CLEAR_JUMP * np.sqrt(2) * deviation) + 1), len(values)]
    waiting, starts = list(pairwise(cuts)), []
    while waiting:
        start, end = waiting.pop()
        left = np.arange(1, end - start)
        sums = np.cumsum(values[start:end] - values[start:end].mean())[:-1]
        scores = np.abs(sums) / np.sqrt(left * left[::-1] / (end - start))
        if scores.max(initial=0) > _CLEAR_JUMP * deviation:
            cut = start + 1 + int(np.argmax(scores))
            waiting += [(start, cut), (cut, end)]
        else:
            starts.append(start)
    starts.sort()
    lengths = np.diff([*starts, len(values)])
    means = np.add.reduceat(values, starts) / lengths
    return _Description(means.repeat(lengths), int(1.5 * len(starts)))


def _as_smooth_curve(values: Array) -> _Description:
    """Keep the cosines up to where the spectrum has reached its floor."""
    terms = dct(values, norm="ortho")
    count, sizes = len(terms), np.arange(1, len(terms) // 2)
    left = np.cumsum(terms[::-1] ** 2)[::-1][sizes]
    size = int(sizes[np.argmin(count * np.log(left + 1e-300) + 3 * sizes)])
    return _Description(idct(terms[:size], n=count, norm="ortho"), size)


def _as_tones(times: Array, values: Array) -> list[_Description]:
    """Fit one tone after another, for as long as each takes a good part of what is left."""
    clock = (times - times[0]) / (times[-1] - times[0])
    grid = np.linspace(0, 1, len(clock))

    def fitted(cycles: Array, rows: slice = slice(None)) -> Array:
        phases = 2 * np.pi * np.outer(clock[rows], cycles)
        terms = np.column_stack([np.ones(len(phases)), np.cos(phases), np.sin(phases)])
        return terms @ np.linalg.lstsq(terms, values[rows])[0]

    some = slice(None, None, 1 + len(clock) // _TONE_SAMPLES)
    found: list[_Description] = []
    cycles, left = np.zeros(0), values
    for _ in range(_MAX_TONES):
        strongest = np.argmax(np.abs(rfft(np.interp(grid, clock, left), 4 * len(grid)))) / 4
        cycles = least_squares(
            lambda x: fitted(x, some) - values[some],
            np.append(cycles, max(strongest, 0.25)),
            method="lm",
            max_nfev=8 * (len(cycles) + 2),
        ).x
        levels = fitted(cycles)
        if np.var(values - levels) > (1 - 0.8 / _MAX_TONES) * np.var(left):
            break
        found.append(_Description(levels, 1 + 3 * len(cycles)))
        left = values - levels
    return found
