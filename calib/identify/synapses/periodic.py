"""Reducing the response to a periodic stimulus to its spectral lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, thinning
from calib.model.measurements import Spectrum

# A line's noise is pooled over this many neighbours, and its distortion over this many.
_NOISE_NEIGHBOURS = 12
_DISTORTION_NEIGHBOURS = 4
# Power at unexcited lines counts as distortion only beyond this many deviations of the noise's.
_DISTORTION_SIGMAS = 6


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A periodic drive of unit peak.

    Attributes
    ----------
    period : (steps,) one period
    lines : the excited harmonics that are fitted
    unexcited : harmonics that carry no drive, and so show noise and distortion
    settling_steps : steps played before the `repeats` periods that count; a multiple of `every`
    every : steps between the samples that are read
    """

    period: Array
    lines: Array
    unexcited: Array
    dt: float
    settling_steps: int
    repeats: int
    every: int = 1

    @cached_property
    def waveform(self) -> Array:
        """(steps,) all that is played."""
        steps = np.arange(-self.settling_steps, self.repeats * len(self.period))
        return self.period[steps % len(self.period)]

    @cached_property
    def phasors(self) -> Array:
        """(lines,) the complex amplitude of each fitted line."""
        return np.fft.rfft(self.period)[self.lines] * 2 / len(self.period)

    @property
    def frequencies(self) -> Array:
        """(lines,) in Hz."""
        return self.lines / (len(self.period) * self.dt)

    @cached_property
    def harmonics(self) -> Array:
        """The fitted lines, then the unexcited ones."""
        return np.concatenate([self.lines, self.unexcited])

    @cached_property
    def fourier_basis(self) -> Array:
        """(samples in a period, harmonics): exp(-i w t), which picks each harmonic out."""
        rows = len(self.period) // self.every
        unit = np.exp(-2j * np.pi * np.arange(rows) / rows)
        return unit[np.outer(np.arange(rows), self.harmonics) % rows]


def reduce_traces(stimulus: Stimulus, traces: Array, level: Array) -> Spectrum:
    """Reduce `traces`, (rows, n), of neurons that were driven at the peaks `level`, (n,)."""
    rows = len(stimulus.period) // stimulus.every
    counted = traces[stimulus.settling_steps // stimulus.every :]
    periods = counted.reshape(stimulus.repeats, rows, -1)
    basis = np.hstack([stimulus.fourier_basis.real, stimulus.fourier_basis.imag]).T * 2 / rows
    real, imaginary = np.split((basis.astype(traces.dtype) @ periods).astype(float), 2, axis=1)
    change = periods[-1] - periods[-2]
    white = np.einsum("tn,tn->n", change, change).astype(float) * 2 / rows**2
    # Clipping piles samples up on the extreme value; a free peak reaches it once a period.
    sample = counted[thinning(len(counted), 2048)]
    at_extreme = np.maximum((sample == sample.max(0)).sum(0), (sample == sample.min(0)).sum(0))
    clipped = at_extreme > 2 * stimulus.repeats + 0.002 * len(sample)
    return summarise_lines(stimulus, real + 1j * imaginary, level, white, clipped)


def _nearest_mean(distance: Array, neighbours: int) -> Array:
    """Return weights, shaped like `distance`, that average each column's nearest rows."""
    nearest = distance <= np.sort(distance, 0)[min(neighbours, len(distance) - 1)]
    return nearest / nearest.sum(0)


def summarise_lines(
    stimulus: Stimulus,
    amplitudes: Array,
    level: Array,
    white: Array | None = None,
    clipped: Array | None = None,
) -> Spectrum:
    """Average complex `amplitudes`, (repeats, harmonics, n), and estimate their noise.

    `white`, (n,), is the variance of one period's amplitude if the noise is white. It is far better
    known than the scatter of a few lines, so it is used wherever that scatter does not exceed it.
    It is None for lines that were read through a soma.
    """
    count = len(stimulus.lines)
    mean = amplitudes.mean(0).T
    scatter = amplitudes.var(0, ddof=1).T
    distance = np.abs(np.log(stimulus.harmonics[:, None] / stimulus.harmonics))
    variance = scatter @ _nearest_mean(distance, _NOISE_NEIGHBOURS)
    if white is not None:
        variance = np.where(variance > 2 * white[:, None], variance, white[:, None])
    variance /= stimulus.repeats
    if white is None:
        # A soma's odd distortion falls on all odd lines, excited or not, and never averages out.
        odd = count + np.flatnonzero(stimulus.unexcited % 2)
        pooling = _nearest_mean(distance[odd], _DISTORTION_NEIGHBOURS)
        variance = np.maximum(variance, np.abs(mean[:, odd]) ** 2 @ pooling)
    noise = variance[:, count:]
    beyond_noise = (np.abs(mean[:, count:]) ** 2 - noise).sum(1)
    stray = beyond_noise - _DISTORTION_SIGMAS * np.sqrt((noise**2).sum(1))
    signal = (np.abs(mean[:, :count]) ** 2).sum(1)
    drive = level[:, None] * stimulus.phasors
    return Spectrum(
        frequencies=stimulus.frequencies,
        amplitudes=np.abs(stimulus.phasors),
        level=level,
        response=(mean[:, :count] / drive).astype(np.complex64),
        variance=(variance[:, :count] / np.abs(drive) ** 2).astype(np.float32),
        distortion=np.sqrt(np.maximum(stray, 0) / (signal + 1e-300)),
        clipped=np.zeros(len(mean), bool) if clipped is None else clipped,
        separated=np.ones(len(mean), bool),
        settling_time=stimulus.settling_steps * stimulus.dt,
    )
