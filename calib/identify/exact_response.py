"""The exact response of real poles and a delay to a bench input, at any sample times."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.measurements import Excitation


@compiled
def _lowpass(
    events: Array, levels: Array, impulses: Array, before: float, times: Array, tau: float
) -> Array:
    result = np.empty(len(times))
    state, level, clock, event = before, before, min(events[0], times[0]), 0
    gap, decay = 0.0, 1.0
    for i in range(len(times)):
        while True:
            due = event < len(events) and events[event] <= times[i]
            until = events[event] if due else times[i]
            if until - clock > 1e-12 * tau:
                if abs(until - clock - gap) > 1e-10 * gap:  # Even sampling repeats the same gap.
                    gap = until - clock
                    decay = np.exp(-min(gap / tau, 200.0))
                state = level + (state - level) * decay + 1e-200
            clock = until
            if not due:
                break
            level = levels[event]
            state += impulses[event] / tau
            event += 1
        result[i] = state
    return result


def separated(time_constants: Array) -> Array:
    """Return the time constants, slowest first, moved apart enough for partial fractions."""
    taus = np.sort(time_constants)[::-1].copy()
    for i in range(1, len(taus)):
        taus[i] = min(taus[i], taus[i - 1] * (1 - 10.0 ** (len(taus) / 1.3 - 5.5)))
    return taus


def unit_response(excitation: Excitation, times: Array, taus: Array, delay: float) -> Array:
    """Return the output at `times` for unit gain and `separated` time constants."""
    # A sample at the very moment of an event sees it, whatever rounding says.
    shifted = times - delay + 1e-9 * (times[-1] - times[0]) / len(times)
    events = (excitation.times, excitation.levels, excitation.impulses, excitation.before)
    result = np.zeros(len(times))
    for i, tau in enumerate(taus):
        residue = np.prod(tau / (tau - np.delete(taus, i)))
        result += residue * _lowpass(*events, shifted, tau)
    return result
