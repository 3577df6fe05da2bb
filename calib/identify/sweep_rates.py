"""Tuning curves from the spikes of a slow sweep, with no model of the neuron."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.tuning import Tuning
from devices.contract import Spikes


@compiled
def _spread(mass: Array, start: float, end: float, bins: Array, bin_ends: Array) -> None:
    """Share half a spike evenly over the steps from `start` to `end`."""
    density = 0.5 / (end - start)
    time, end = max(start, 0.0), min(end, len(bins))
    while time < end:
        step = int(time)
        until = min(end, bin_ends[step])
        mass[bins[step]] += density * (until - time)
        time = until


@compiled
def _accumulate(
    steps: Array, neurons: Array, bins: Array, bin_ends: Array, mass: Array, spread: Array
) -> None:
    n, never = len(mass), 4.0 * len(bins)
    last, before = np.full(n, -1.0), np.full(n, never)
    for j in range(len(steps) + n):
        # After the spikes, one more turn for each neuron places its last spike.
        i = neurons[j] if j < len(steps) else j - len(steps)
        time = steps[j] + 0.5 if j < len(steps) else never
        if last[i] >= 0:
            left, right = before[i], max(time - last[i], 0.5)
            # Beside a silence, a spike belongs to the burst that it starts or ends.
            reach = min(2 * min(left, right), len(bins) / mass.shape[1]) / 2
            _spread(mass[i], last[i] - min(left / 2, reach), last[i], bins, bin_ends)
            _spread(mass[i], last[i], last[i] + min(right / 2, reach), bins, bin_ends)
            if max(left, right) < len(bins) / 16:
                spread[i, 0] += 3 * ((left - right) / (left + right)) ** 2
                spread[i, 1] += 1
            before[i] = right
        last[i] = time


def estimate_tuning(
    spikes: Spikes, position: Array, dt: float, span: Array, scale: Array, points: int
) -> Tuning:
    """Return tuning curves from a sweep.

    Each spike is spread over the intervals around it. That removes counting noise for regular
    neurons, and keeps the spike count for irregular ones.

    Parameters
    ----------
    spikes : each neuron's in time order
    position : (steps,) the steady drive as a share of `span`; NaN in steps that do not count
    """
    nearest = np.rint((np.nan_to_num(position) + 1) * (points - 1) / 2)
    bins = np.where(np.isnan(position), points, nearest).astype(np.int64)
    changes = np.append(np.flatnonzero(np.diff(bins)) + 1, len(bins))
    bin_ends = np.repeat(changes, np.diff(changes, prepend=0)).astype(float)
    mass, spread = np.zeros((len(span), points + 1), np.float32), np.zeros((len(span), 2))
    _accumulate(spikes.steps, spikes.neurons, bins, bin_ends, mass, spread)
    time = np.maximum(np.bincount(bins, minlength=points)[:points], 1) * dt
    rates = mass[:, :points] / time.astype(np.float32)
    return Tuning(rates, span, scale, spread[:, 0] / np.maximum(spread[:, 1], 1))
