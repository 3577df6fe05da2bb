"""Sampled signals: the lowpass and finite differences."""

import numpy as np

from calib.base.arrays import Array


def lowpass(signal: Array, tau: float, dt: float) -> Array:
    """Return `signal`, (steps, columns), through a first-order lowpass that starts from rest."""
    from scipy.signal import lfilter

    decay = np.exp(-dt / tau) if tau else 0.0
    return lfilter([1 - decay], [1, -decay], signal, axis=0)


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
