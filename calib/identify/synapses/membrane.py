"""Separating the synapse from the membrane in a voltage trace.

Below threshold the two are lowpasses in series, and nothing says which pole is whose. A reset does:
it moves the membrane and leaves the synapse alone. Between resets the voltage is fitted as
dv/dt = leak(v) + current(t), with a quadratic leak and a current made of the stimulus's lines.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.ridge import Ridge
from calib.identify.synapses.periodic import Stimulus, summarise_lines
from calib.model.measurements import Spectrum

# A bias, and the linear and quadratic leak.
_MEMBRANE_TERMS = 3
# A fall by this share of the voltage's range, in one step, is a reset.
_RESET_SHARE = 0.55
# The refractory period ends where the mean voltage has risen by this share.
_RISEN_SHARE = 0.08


def reduce_voltages(stimulus: Stimulus, traces: Array, level: Array) -> Spectrum:
    """Return the spectrum of the current behind `traces`, (steps, n), driven at peaks `level`."""
    steps = len(stimulus.period)
    count = len(stimulus.harmonics)
    n_unknowns = 2 * count + _MEMBRANE_TERMS
    integrated_basis = np.cumsum(
        np.hstack([stimulus.fourier_basis.real, stimulus.fourier_basis.imag]), 0
    )
    amplitudes = np.zeros((stimulus.repeats, count, traces.shape[1]), complex)
    separated = np.ones(traces.shape[1], bool)
    for i in range(traces.shape[1]):
        periods = (
            traces[stimulus.settling_steps :, i].astype(float).reshape(stimulus.repeats, steps)
        )
        for repeat, voltage in enumerate(periods):
            starts, ends = _free_stretches(voltage)
            if len(starts) < 2 * n_unknowns:
                separated[i] = False
                break
            lines = _fit_current(voltage, starts, ends, integrated_basis)
            amplitudes[repeat, :, i] = (lines[:count] + 1j * lines[count:]) / stimulus.dt
    amplitudes[:, :, ~separated] = 0
    return replace(summarise_lines(stimulus, amplitudes, level), separated=separated)


def _free_stretches(voltage: Array) -> tuple[Array, Array]:
    """Return the first and last steps of the stretches in which the membrane runs freely."""
    low, high = np.quantile(voltage[thinning(len(voltage), 2000)], (0.01, 0.99))
    falls = -np.diff(voltage) > _RESET_SHARE * (high - low)
    rises = np.diff(voltage) > _RESET_SHARE * (high - low)
    # Noise falls as often as it rises; resets only fall.
    if falls.sum() < 3 * rises.sum() + 2:
        return np.zeros(0, int), np.zeros(0, int)
    resets = np.flatnonzero(falls) + 1
    interval = int(np.median(np.diff(resets)))
    complete = resets[resets < len(voltage) - interval]
    after_reset = voltage[complete[:, None] + np.arange(interval)].mean(0)
    refractory = int(np.argmax(after_reset > after_reset[0] + _RISEN_SHARE * (high - low)))
    starts = resets[:-1] + refractory
    ends = resets[1:] - 1
    # Long stretches are halved. The halves lie at different voltages, and so show the leak.
    length = ends - starts
    middle = (starts + ends) // 2
    halved = (length >= 4) & (length < 4 * interval)
    short = (length >= 2) & (length < 4)
    return (
        np.concatenate([starts[halved], middle[halved], starts[short]]),
        np.concatenate([middle[halved], ends[halved], ends[short]]),
    )


def _fit_current(voltage: Array, starts: Array, ends: Array, integrated_basis: Array) -> Array:
    """Regress the rise over each stretch, and return the current's cosine and sine amplitudes."""
    length = ends - starts
    centred = (voltage - voltage.mean()) / voltage.std()
    # The leak is taken from inner samples only. Noise at the ends is part of the rise too.
    sums = np.cumsum([centred, centred**2], 1)
    leak = (sums[:, ends - 1] - sums[:, starts]) / (length - 1) * length
    terms = np.column_stack([integrated_basis[ends] - integrated_basis[starts], length, leak.T])
    penalty = 1e-9 * np.square(terms).sum(0).mean()
    return Ridge(terms).solve(voltage[ends] - voltage[starts], penalty)[:-_MEMBRANE_TERMS]
