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
