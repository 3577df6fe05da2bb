"""Spectral lines of spike trains.

A neuron that keeps firing turns a small change of current into a proportional change of rate,
whatever its model. So the lines of its spike train are the synapse's, times one unknown slope.
"""

import numpy as np
from scipy.sparse import coo_array

from calib.base.arrays import Array
from calib.identify.synapses.periodic import Stimulus
from devices.contract import Spikes


def spike_phasors(spikes: Spikes, basis: Array, n: int) -> Array:
    """Return (n, columns): complex `basis`, (steps, columns), summed over each neuron's spikes."""
    ones = np.ones(len(spikes.steps), np.float32)
    train = coo_array((ones, (spikes.neurons, spikes.steps)), shape=(n, len(basis)))
    pairs = np.ascontiguousarray(basis, np.complex64).view(np.float32)
    return np.ascontiguousarray(train @ pairs).reshape(n, -1).view(np.complex64).astype(complex)


def spike_amplitudes(stimulus: Stimulus, spikes: Spikes, n: int) -> Array:
    """Return (repeats, harmonics, n): the complex amplitude of each rate, in Hz."""
    steps = len(stimulus.period)
    repeat, within = np.divmod(spikes.steps - stimulus.settling_steps, steps)
    counted = repeat >= 0
    # Each repeat of a neuron counts as a neuron of its own.
    stacked = Spikes(within[counted], (repeat * n + spikes.neurons)[counted])
    sums = spike_phasors(stacked, stimulus.fourier_basis, stimulus.repeats * n)
    return sums.reshape(stimulus.repeats, n, -1).transpose(0, 2, 1) * 2 / (steps * stimulus.dt)
