"""Separating the synapse from the membrane in a voltage trace.

Below threshold the two are lowpasses in series, and nothing says which pole is whose. A reset does:
it moves the membrane and leaves the synapse alone. Between resets the voltage is fitted as
dv/dt = leak(v) + current(t), with a quadratic leak and a current made of the stimulus's lines.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.identify.measurements import Spectrum
from calib.identify.periodic import Stimulus, summarise_lines


def reduce_voltages(stimulus: Stimulus, traces: Array, level: Array) -> Spectrum:
    """Return the spectrum of the current behind `traces`, (steps, n), driven at peaks `level`."""
    steps, count = len(stimulus.period), len(stimulus.harmonics)
    waves = np.cumsum(np.hstack([stimulus.turns.real, stimulus.turns.imag]), 0)
    amplitudes = np.zeros((stimulus.repeats, count, traces.shape[1]), complex)
    separated = np.ones(traces.shape[1], bool)
    for i in range(traces.shape[1]):
        periods = traces[stimulus.settle :, i].astype(float).reshape(stimulus.repeats, steps)
        for repeat, voltage in enumerate(periods):
            starts, ends = _windows(voltage)
            if len(starts) < 2 * (2 * count + 3):
                separated[i] = False
                break
            lines = _fit_current(voltage, starts, ends, waves)
            amplitudes[repeat, :, i] = (lines[:count] + 1j * lines[count:]) / stimulus.dt
    return replace(summarise_lines(stimulus, amplitudes * separated, level), separated=separated)


def _windows(voltage: Array) -> tuple[Array, Array]:
    """Return the first and last steps of the stretches in which the membrane runs freely."""
    low, high = np.quantile(voltage[:: 1 + len(voltage) // 2000], (0.01, 0.99))
    falls = -np.diff(voltage) > 0.55 * (high - low)
    # Noise falls as often as it rises; resets only fall.
    if falls.sum() < 3 * (np.diff(voltage) > 0.55 * (high - low)).sum() + 2:
        return np.zeros(0, int), np.zeros(0, int)
    resets = np.flatnonzero(falls) + 1
    typical = int(np.median(np.diff(resets)))
    after = voltage[resets[resets < len(voltage) - typical, None] + np.arange(typical)].mean(0)
    held = int(np.argmax(after > after[0] + 0.08 * (high - low)))  # The refractory period.
    starts, ends = resets[:-1] + held, resets[1:] - 1
    # Halves lie at different voltages, and so show the leak.
    whole, middle = ends - starts, (starts + ends) // 2
    halved, short = (whole >= 4) & (whole < 4 * typical), (whole >= 2) & (whole < 4)
    return (
        np.concatenate([starts[halved], middle[halved], starts[short]]),
        np.concatenate([middle[halved], ends[halved], ends[short]]),
    )


def _fit_current(voltage: Array, starts: Array, ends: Array, waves: Array) -> Array:
    length = ends - starts
    centred = (voltage - voltage.mean()) / voltage.std()
    # The leak is taken from inner samples only: noise at the ends is in the rise, and would bias
    # it.
    sums = np.cumsum([centred, centred**2], 1)
    leak = (sums[:, ends - 1] - sums[:, starts]) / (length - 1) * length
    terms = np.column_stack([waves[ends] - waves[starts], length, leak.T])
    gram = terms.T @ terms
    gram += 1e-9 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return np.linalg.solve(gram, terms.T @ (voltage[ends] - voltage[starts]))[:-3]
