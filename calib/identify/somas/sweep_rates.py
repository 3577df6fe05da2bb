"""Tuning curves from the spikes of a slow sweep, with no model of the neuron."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.somas.irregularity import local_variation
from calib.model.tuning import Tuning
from devices.contract import Spikes


@compiled
def _spread(counts: Array, start: float, end: float, bins: Array, bin_ends: Array) -> None:
    """Share half a spike evenly over the steps from `start` to `end`."""
    density = 0.5 / (end - start)
    time = max(start, 0.0)
    end = min(end, len(bins))
    while time < end:
        step = int(time)
        until = min(end, bin_ends[step])
        counts[bins[step]] += density * (until - time)
        time = until


@compiled
def _accumulate(steps: Array, neurons: Array, bins: Array, bin_ends: Array, counts: Array) -> None:
    """Fill `counts`, (n, bins)."""
    n = len(counts)
    never = 4.0 * len(bins)
    bin_steps = len(bins) / counts.shape[1]
    last_spike = np.full(n, -1.0)
    last_interval = np.full(n, never)
    for j in range(len(steps) + n):
        # After the spikes, one more turn for each neuron places its last spike.
        i = neurons[j] if j < len(steps) else j - len(steps)
        time = steps[j] + 0.5 if j < len(steps) else never
        spike = last_spike[i]
        if spike >= 0:
            before = last_interval[i]
            after = max(time - spike, 0.5)
            # Beside a silence, a spike belongs to the burst that it starts or ends.
            widest = min(2 * min(before, after), bin_steps) / 2
            _spread(counts[i], spike - min(before / 2, widest), spike, bins, bin_ends)
            _spread(counts[i], spike, spike + min(after / 2, widest), bins, bin_ends)
            last_interval[i] = after
        last_spike[i] = time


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
    counts = np.zeros((len(span), points + 1), np.float32)  # The last bin is for uncounted steps.
    total, count = local_variation(spikes.steps, spikes.neurons, len(span), len(bins) / 16)
    _accumulate(spikes.steps, spikes.neurons, bins, bin_ends, counts)
    seconds = np.maximum(np.bincount(bins, minlength=points)[:points], 1) * dt
    rates = counts[:, :points] / seconds.astype(np.float32)
    return Tuning(rates, span, scale, total / np.maximum(count, 1))
