"""Reducing the response to a periodic stimulus to its spectral lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.identify.measurements import Spectrum


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A periodic drive of unit peak.

    Attributes
    ----------
    period : (steps,) one period
    lines : the excited harmonics that are fitted
    quiet : harmonics that are not excited, and so show noise and distortion
    settle : steps played before the `repeats` periods that count; a multiple of `every`
    every : steps between the samples that are read
    """

    period: Array
    lines: Array
    quiet: Array
    dt: float
    settle: int
    repeats: int
    every: int = 1

    @cached_property
    def waveform(self) -> Array:
        """(steps,) all that is played."""
        steps = np.arange(-self.settle, self.repeats * len(self.period))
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
        """The fitted lines, then the quiet ones."""
        return np.concatenate([self.lines, self.quiet])

    @cached_property
    def turns(self) -> Array:
        """(samples in a period, harmonics): exp(-i w t), which picks each harmonic out."""
        rows = len(self.period) // self.every
        unit = np.exp(-2j * np.pi * np.arange(rows) / rows)
        return unit[np.outer(np.arange(rows), self.harmonics) % rows]


def reduce_traces(stimulus: Stimulus, traces: Array, level: Array) -> Spectrum:
    """Reduce `traces`, (rows, n), of neurons that were driven at the peaks `level`, (n,)."""
    rows = len(stimulus.period) // stimulus.every
    counted = traces[stimulus.settle // stimulus.every :]
    periods = counted.reshape(stimulus.repeats, rows, -1)
    basis = (np.hstack([stimulus.turns.real, stimulus.turns.imag]).T * 2 / rows).astype(
        traces.dtype
    )
    real, imaginary = np.split((basis @ periods).astype(float), 2, axis=1)
    change = periods[-1] - periods[-2]
    white = np.einsum("tn,tn->n", change, change).astype(float) * 2 / rows**2
    # Clipping piles samples up on the extreme value; a free peak reaches it once a period.
    sparse = counted[:: 1 + len(counted) // 2048]
    piled = np.maximum((sparse == sparse.max(0)).sum(0), (sparse == sparse.min(0)).sum(0))
    railed = piled > 2 * stimulus.repeats + 0.002 * len(sparse)
    return summarise_lines(stimulus, real + 1j * imaginary, level, white, railed)


def summarise_lines(
    stimulus: Stimulus,
    amplitudes: Array,
    level: Array,
    white: Array | None = None,
    railed: Array | None = None,
) -> Spectrum:
    """Average complex `amplitudes`, (repeats, harmonics, n), and estimate their noise.

    `white`, (n,), is the variance of one period's amplitude if the noise is white. It is far better
    known than the scatter of a few lines, so it is used wherever that scatter does not exceed it.
    It is None for lines that were read through a soma.
    """
    count, repeats = len(stimulus.lines), stimulus.repeats
    mean = amplitudes.mean(0).T
    scatter = amplitudes.var(0, ddof=1).T
    distance = np.abs(np.log(stimulus.harmonics[:, None] / stimulus.harmonics))
    pool = distance <= np.sort(distance, 0)[min(12, len(distance) - 1)]
    variance = scatter @ (pool / pool.sum(0))
    if white is not None:
        variance = np.where(variance > 2 * white[:, None], variance, white[:, None])
    variance /= repeats
    if white is None:
        # A soma's odd distortion falls on excited and quiet odd lines alike, and never averages
        # out.
        odd = count + np.flatnonzero(stimulus.quiet % 2)
        near = distance[odd] <= np.sort(distance[odd], 0)[min(4, len(odd) - 1)]
        variance = np.maximum(variance, np.abs(mean[:, odd]) ** 2 @ (near / near.sum(0)))
    noise = variance[:, count:]
    stray = (np.abs(mean[:, count:]) ** 2 - noise).sum(1) - 6 * np.sqrt((noise**2).sum(1))
    signal = (np.abs(mean[:, :count]) ** 2).sum(1)
    drive = level[:, None] * stimulus.phasors
    return Spectrum(
        frequencies=stimulus.frequencies,
        amplitudes=np.abs(stimulus.phasors),
        level=level,
        response=(mean[:, :count] / drive).astype(np.complex64),
        variance=(variance[:, :count] / np.abs(drive) ** 2).astype(np.float32),
        distortion=np.sqrt(np.maximum(stray, 0) / (signal + 1e-300)),
        railed=np.zeros(len(mean), bool) if railed is None else railed,
        separated=np.ones(len(mean), bool),
        settle=stimulus.settle * stimulus.dt,
    )
