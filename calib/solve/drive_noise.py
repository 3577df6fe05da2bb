"""The noise that single spikes give a drive. It matters where the drive is clipped.

One step has only a few spikes, and has more of them where the drive is large. So a limit takes far
more of a drive than it would under steady Gaussian noise of the same variance.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array

from calib.base.arrays import Array, batches, thinning
from calib.model.connections import Connections
from calib.model.tuning import Tuning
from calib.solve.layout import Layout
from calib.systems.base import System
from calib.theory.drives import clip_on_average
from devices.contract import Weights
from devices.data_sheets import DeviceInfo

# Spikes are drawn for so many steps, at each of about so many states and their opposites.
_STEPS, _STATES = 128, 97
# A limit that is this many deviations away takes nothing.
_FAR = 6.0
# The deviation is found by bisection, up to this many times the true one.
_BISECTIONS, _MOST_FACTOR = 10, 4.0
_BATCH = 64


def drive_noise(
    weights: Weights | Connections, system: System, layout: Layout, tuning: Tuning, info: DeviceInfo
) -> Array:
    """Return (n,), the deviation of Gaussian noise that costs a drive as much gain as spikes do."""
    inputs, states, _ = system.coarse_run
    values = system.represented_values(states, inputs)[thinning(len(states), _STATES)]
    rates = tuning.at(np.vstack([values, -values]) @ layout.scaled_encoders.T)
    chances = np.clip(rates * info.dt, 0, 1)
    decoders, mixing = weights.decoders / info.dt, weights.mixing
    covariance = (decoders * (chances * (1 - chances)).mean(0)) @ decoders.T
    deviations = np.sqrt(np.maximum(((mixing @ covariance) * mixing).sum(1), 0))

    limit, means = info.drive_limit or np.inf, mixing @ (decoders @ chances.T)
    near = np.flatnonzero(np.abs(means).max(1) + _FAR * deviations > limit)
    if len(near):
        channels = (csr_array(decoders) @ _draw_spikes(chances)).toarray()
        for rows in batches(near, _BATCH):
            drives = (mixing[rows] @ channels).reshape(len(rows), -1, _STEPS)
            lost = (drives - drives.clip(-limit, limit)).mean(2)
            deviations[rows] = _with_same_loss(means[rows].T, lost.T, deviations[rows], limit)
    return deviations


def _draw_spikes(chances: Array) -> coo_array:
    """Return (n, states * steps), for each neuron's chance of a spike in a step, (states, n)."""
    rng = np.random.default_rng(0)
    counts = (chances * _STEPS + rng.random(chances.shape)).astype(int)
    states, neurons = np.indices(chances.shape).reshape(2, -1).repeat(counts.ravel(), 1)
    # A neuron's spikes are evenly spaced, from a phase of its own.
    numbers = np.arange(len(states)) + rng.random(chances.shape)[states, neurons]
    steps = (numbers / counts[states, neurons] % 1 * _STEPS).astype(int)
    shape = chances.shape[1], len(chances) * _STEPS
    return coo_array((np.ones(len(steps)), (neurons, states * _STEPS + steps)), shape)


def _with_same_loss(means: Array, lost: Array, deviations: Array, limit: float) -> Array:
    """Return (n,) deviations under which drives, (states, n), lose as much gain as `lost` is."""
    low, high = 0 * deviations, _MOST_FACTOR * deviations
    for _ in range(_BISECTIONS):
        middle, clipped = (low + high) / 2, means.copy()
        clip_on_average(clipped, middle, limit)
        is_too_large = ((means - clipped - lost) * means).sum(0) > 0
        low, high = np.where(is_too_large, low, middle), np.where(is_too_large, middle, high)
    return np.maximum((low + high) / 2, deviations)
