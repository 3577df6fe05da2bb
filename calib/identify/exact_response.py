"""The exact response of real poles and a delay to a bench input, at any sample times."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.measurements import Excitation


@compiled
def _lowpass(
    events: Array, levels: Array, impulses: Array, before: float, times: Array, tau: float
) -> Array:
    """Return one lowpass's output at `times`, stepping exactly from each event to the next."""
    result = np.empty(len(times))
    state = level = before
    clock = min(events[0], times[0])
    event = 0
    gap = 0.0
    decay = 1.0
    for i in range(len(times)):
        while True:
            due = event < len(events) and events[event] <= times[i]
            until = events[event] if due else times[i]
            if until - clock > 1e-12 * tau:
                if abs(until - clock - gap) > 1e-10 * gap:  # Even sampling repeats the same gap.
                    gap = until - clock
                    decay = np.exp(-min(gap / tau, 200.0))
                state = level + (state - level) * decay + 1e-200  # Never subnormal.
            clock = until
            if not due:
                break
            level = levels[event]
            state += impulses[event] / tau
            event += 1
        result[i] = state
    return result


def distinct_time_constants(time_constants: Array) -> Array:
    """Return the time constants, slowest first, moved apart enough for partial fractions."""
    taus = np.sort(time_constants)[::-1].copy()
    # Each further pole cancels more digits, so the gap grows from about 0.01% for two to 0.4%.
    gap = 10.0 ** (len(taus) / 1.3 - 5.5)
    for i in range(1, len(taus)):
        taus[i] = min(taus[i], taus[i - 1] * (1 - gap))
    return taus


def unit_response(excitation: Excitation, times: Array, taus: Array, delay: float) -> Array:
    """Return the output at `times` for unit gain and time constants that are all distinct."""
    # A sample at the very moment of an event sees it, whatever rounding says.
    shifted = times - delay + 1e-9 * (times[-1] - times[0]) / len(times)
    events = (excitation.times, excitation.levels, excitation.impulses, excitation.before)
    result = np.zeros(len(times))
    for i, tau in enumerate(taus):
        residue = np.prod(tau / (tau - np.delete(taus, i)))
        result += residue * _lowpass(*events, shifted, tau)
    return result
