"""Limit cycles. Nothing holds their phase, so any error of frequency would add up without end."""

import numpy as np

from calib.base.arrays import Array

# A signal repeats if it comes back to within this share of its spread.
_REPEATS = 0.1
# Output and ideal are brought into phase once in so many periods.
_FREE_PERIODS = 2


def period_of(signal: Array) -> int | None:
    """Return the steps after which `signal`, (steps, columns), repeats; None if it does not."""
    piece = signal[: len(signal) // 4]
    distances = _distances(signal, piece) / (len(piece) * signal.var(0).sum() + 1e-300)
    has_left = np.maximum.accumulate(distances) > 1
    is_past_least = np.append(np.diff(distances) > 0, False)
    returns = np.flatnonzero(has_left & is_past_least & (distances < _REPEATS**2))
    return int(returns[0]) if len(returns) else None


def is_same_cycle(first: Array, second: Array, period: int) -> bool:
    """Return whether two signals differ only in their phase."""
    missed = np.square(in_phase(second, first, period) - first).sum(1).mean()
    return bool(missed < _REPEATS**2 * first.var(0).sum())


def in_phase(output: Array, ideal: Array, period: float) -> Array:
    """Return `output` with each stretch moved in time, by up to half a `period`, onto the ideal."""
    steps, half = len(output), int(np.ceil(period / 2))
    moved = np.empty_like(output)
    for rows in np.array_split(np.arange(steps), max(round(steps / (_FREE_PERIODS * period)), 1)):
        length = len(rows) + 2 * half
        first = int(np.clip(rows[0] - half, 0, max(steps - length, 0)))
        near = output[first : first + length]
        best = int(np.argmin(_distances(near, ideal[rows])))
        moved[rows] = near[best : best + len(rows)]
    return moved


def _distances(signal: Array, piece: Array) -> Array:
    """Return the sum of squares between `piece` and each stretch of `signal` that is as long."""
    from scipy.signal import correlate

    energies = np.append(0, np.cumsum(np.square(signal).sum(1)))
    overlaps = correlate(signal, piece, "valid")[:, 0]
    return energies[len(piece) :] - energies[: -len(piece)] - 2 * overlaps + np.square(piece).sum()
