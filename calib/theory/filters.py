"""Sampled signals: the lowpass and finite differences."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled


def lowpass(signal: Array, tau: float, dt: float) -> Array:
    """Return `signal`, (steps, columns), through a first-order lowpass that starts from rest."""
    from scipy.signal import lfilter

    decay = np.exp(-dt / tau) if tau else 0.0
    return lfilter([1 - decay], [1, -decay], signal, axis=0)


@compiled
def lowpass_each(signal: Array, taus: Array, dt: float) -> Array:
    """Return `signal`, (steps, columns), with each column through a lowpass of its own.

    Samples are joined by lines, so the result is not shifted even at a coarse step.
    """
    decay = np.exp(-dt / taus)
    newer = 1 - (1 - decay) * taus / dt
    older = 1 - decay - newer
    result = np.zeros_like(signal)
    for t in range(1, len(signal)):
        for i in range(len(taus)):
            result[t, i] = decay[i] * result[t - 1, i] + newer[i] * signal[t, i]
            result[t, i] += older[i] * signal[t - 1, i]
    return result


def derivatives(signal: Array, count: int, dt: float, forward: bool) -> list[Array]:
    """Return derivatives 0..count-1 of `signal`, (steps, columns), by finite differences.

    The signal is zero before it starts, so one that starts away from zero has an impulse in its
    derivative. Without that impulse an integrator would keep an offset for ever.
    """
    padded = np.concatenate([signal, np.repeat(signal[-1:], count, 0)])
    result = [signal]
    for j in range(1, count):
        padded = np.diff(padded, axis=0, prepend=0) / dt
        if forward:
            # Look-ahead that would fall before the first step is delivered in it.
            ahead = padded[j : j + len(signal)].copy()
            ahead[0] += padded[:j].sum(0)
            result.append(ahead)
        else:
            result.append(padded[: len(signal)])
    return result


def resampled(signal: Array, dt: float, new_dt: float, steps: int) -> Array:
    """Return `signal`, (rows, columns), at another step. Rows stand at the ends of their steps.

    A finer step joins them by lines, and a coarser one takes their means, which keeps each area.
    """
    ends, new_ends = dt * np.arange(len(signal) + 1), new_dt * np.arange(steps + 1)
    result = np.empty((steps, signal.shape[1]))
    for k, column in enumerate(signal.T):
        if new_dt < dt * (1 + 1e-9):
            result[:, k] = np.interp(new_ends[1:], ends[1:], column)
        else:
            areas = np.interp(new_ends, ends, dt * np.append(0, np.cumsum(column)))
            areas += column[-1] * np.maximum(new_ends - ends[-1], 0)
            result[:, k] = np.diff(areas) / new_dt
    return result


def correlation_time(signal: Array) -> float:
    """Return the steps in which `signal`, (steps, columns), moves by its own spread.

    That is a sixth of a sine's period. Unlike a slope, it hardly depends on quick noise.
    """
    spread = signal.var(0).sum() + 1e-300
    gaps = np.unique(np.geomspace(1, max(len(signal) // 2, 1), 128).astype(int))
    moved = [0.0]
    for gap in gaps:
        moved.append(np.square(signal[gap:] - signal[:-gap]).sum(1).mean() / spread)
        if moved[-1] > 1:
            break
    return float(np.interp(1, np.maximum.accumulate(moved), np.append(0, gaps)[: len(moved)]))
