"""The exact response of poles and a delay to a bench input, at any sample times."""

import math

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.recordings.input_readings import InputReading


@compiled
def _step_weights(x: complex, weights: Array) -> None:
    """Fill in what a lowpass makes, over a step of x time constants, of 1, v, v^2 and v^3.

    v runs from 0 to 1 over the step. The recurrence is run in the direction in which it is stable.
    """
    top = len(weights) - 1
    if abs(x) > 0.3 or top == 0:
        weights[0] = -np.expm1(-x) if x.real < 200 else 1
        for k in range(1, top + 1):
            weights[k] = 1 - k * weights[k - 1] / x
        return
    term = x / (top + 1)
    weights[top] = term
    for j in range(2, 12):
        term *= -x / (top + j)
        weights[top] += term
    for k in range(top, 0, -1):
        weights[k - 1] = (1 - weights[k]) * x / k


@compiled
def _lowpass(
    events: Array, pieces: Array, impulses: Array, before: float, times: Array, tau: complex
) -> Array:
    """Return one lowpass's output at `times`, stepping exactly from each event to the next."""
    result = np.full(len(times), tau)  # Real or complex, as `tau` is.
    size = pieces.shape[1]
    piece = np.zeros(size)  # The input as a polynomial in the time since `clock`.
    piece[0] = before
    state, weights = before + 0 * tau, np.full(size, tau)
    clock = min(events[0], times[0])
    event = 0
    gap = 0.0
    for i in range(len(times)):
        while True:
            due = event < len(events) and events[event] <= times[i]
            until = events[event] if due else times[i]
            if until - clock > 1e-12 * abs(tau):
                if abs(until - clock - gap) > 1e-10 * gap:  # Even sampling repeats the same gap.
                    gap = until - clock
                    _step_weights(gap / tau, weights)
                state += (piece[0] - state) * weights[0] + 1e-200  # Never subnormal.
                power = 1.0
                for k in range(1, size):
                    power *= gap
                    state += piece[k] * power * weights[k]
                for first in range(size - 1):  # Taylor's shift of the polynomial.
                    for k in range(size - 2, first - 1, -1):
                        piece[k] += gap * piece[k + 1]
            clock = until
            if not due:
                break
            for k in range(size):
                piece[k] = pieces[event, k]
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


def unit_response(reading: InputReading, times: Array, taus: Array, delay: float) -> Array:
    """Return the output at `times` for unit gain and time constants that are all distinct."""
    # A sample at the very moment of an event sees it, whatever rounding says.
    shifted = times - delay + 1e-9 * (times[-1] - times[0]) / len(times)
    events = (reading.times, reading.pieces, reading.impulses, reading.before)
    result = np.zeros(len(times), taus.dtype)
    poles = taus.tolist()
    for tau in poles:
        residue = math.prod(tau / (tau - other) for other in poles if other != tau)
        result += residue * _lowpass(*events, shifted, tau)
    return result
