"""Playing steady drives on a device, for the conformance check."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import DeviceError
from devices.contract import Device, Spikes, Weights
from devices.replies import checked_rows, checked_spikes

# The drive that takes most neurons well into their range.
TEST_LEVEL = 0.8
# A run is long enough for synapses many times slower than the data sheet's to settle. Where they
# are very fast, it takes longer, up to a second or this many steps, so that there are enough
# spikes.
_RUN_TIME_CONSTANTS = 30
_MIN_RUN_SECONDS = 1.0
_AMPLE_STEPS = 10_000
_MIN_STEPS = 200
_MAX_STEPS = 200_000
_TRACED_NEURONS = 16
# Traces are also asked for every this many steps.
THINNED_EVERY = 7


class Firing(NamedTuple):
    """The spikes of one run.

    Attributes
    ----------
    counts : (steps,) the spikes of all neurons in each step
    rates : (n,) each neuron's rate over the second half of the run, in Hz
    """

    counts: Array
    rates: Array


class SteadyDrives:
    """Plays steady drives, and keeps the responses that several checks need."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.info = device.info
        self.n_neurons = device.info.n_neurons
        info = self.info
        for_spikes = min(info.steps(info.scaled(_MIN_RUN_SECONDS)), _AMPLE_STEPS)
        steps = max(info.steps(_RUN_TIME_CONSTANTS * info.nominal_tau), for_spikes, _MIN_STEPS)
        self.steps = min(steps, _MAX_STEPS, info.max_steps or steps)
        # Levels are divided by this, and the mixing is multiplied by it.
        self._scale = 1 / min(info.input_limit or 1, 1)

    def deploy(self, mixing: Array | None = None, decoders: Array | None = None) -> None:
        """Program weights. By default one channel drives all neurons, with no feedback."""
        mixing = np.ones(self.n_neurons) if mixing is None else mixing
        mixing = mixing.reshape(self.n_neurons, -1)
        decoders = np.zeros(mixing.T.shape) if decoders is None else decoders
        self.device.deploy(Weights(decoders / self._scale, mixing * self._scale))

    def _inputs(self, levels: Sequence[float], steps: int) -> Array:
        limit = self.info.input_limit or np.inf
        return np.tile(np.clip(np.array(levels, float) / self._scale, -limit, limit), (steps, 1))

    def _spikes(self, levels: Sequence[float], steps: int) -> Spikes:
        inputs = self._inputs(levels, steps)
        spikes = checked_spikes(self.device.run(inputs), steps, self.info)
        if not np.array_equal(inputs, self._inputs(levels, steps)):
            raise DeviceError("it changed the caller's inputs in place.")
        return spikes

    def play_steady(self, drives: Array, steps: int) -> Spikes:
        """Hold each neuron at its own drive, (n,)."""
        self.deploy(drives)
        return self._spikes([1.0], steps)

    def run(self, *levels: float) -> Firing:
        """Hold each channel at its level."""
        spikes = self._spikes(levels, self.steps)
        half = self.steps // 2
        late_counts = np.bincount(spikes.neurons[spikes.steps >= half], minlength=self.n_neurons)
        return Firing(
            counts=np.bincount(spikes.steps, minlength=self.steps),
            rates=late_counts / (self.steps - half) / self.info.dt,
        )

    def onset_counts(self) -> Array:
        """Return each neuron's spikes soon after a drive is switched on, and in the long run."""
        spikes = self.play_steady(np.full(self.n_neurons, TEST_LEVEL), self.steps)
        early = spikes.steps < self.info.steps(2 * self.info.nominal_tau)
        late = spikes.steps >= self.steps - self.info.steps(2 * self.info.nominal_tau)
        return np.array(
            [np.bincount(spikes.neurons[x], minlength=self.n_neurons) for x in (early, late)]
        )

    def trace(self, level: float, signal: str = "current", every: int = 1) -> Array:
        """Hold the one channel at `level`, and return (rows, traced neurons)."""
        # The row count is easily wrong where the steps are no multiple of `every`.
        steps = self.steps - 1
        if steps % THINNED_EVERY == 0:
            steps -= 1
        rows = self.device.trace(self._inputs([level], steps), signal, self.traced, every)
        return checked_rows(rows, (ceil_divide(steps, every), len(self.traced)))

    def current_change(self, level: float) -> Array:
        """Return each traced neuron's settled current at `level`, less that at -`level`."""
        settled = slice(self.steps // 2, None)
        return self.trace(level)[settled].mean(0) - self.trace(-level)[settled].mean(0)

    @cached_property
    def firing_at(self) -> dict[float, Firing]:
        """The firing with all neurons at rest, and at the test level of each sign."""
        self.deploy()
        return {level: self.run(level) for level in (0.0, -TEST_LEVEL, TEST_LEVEL)}

    @property
    def busiest_count(self) -> int:
        """The most spikes in any of those runs, and at least one."""
        return max(int(firing.counts.sum()) for firing in self.firing_at.values()) or 1

    @cached_property
    def rate_rise(self) -> Array:
        """(n,) by how much each rate rises from rest to the test level."""
        return self.firing_at[TEST_LEVEL].rates - self.firing_at[0.0].rates

    def activation(self, rates: Array, neurons: Array | slice = slice(None)) -> float:
        """Return where `neurons` stand between rest (0) and the test level (1)."""
        full_rise = self.rate_rise[neurons]
        rise = (rates - self.firing_at[0.0].rates)[neurons]
        return float(rise @ full_rise / (full_rise @ full_rise + 1e-300))

    @cached_property
    def random_half(self) -> Array:
        """(n,) True for half of the neurons, in no regular pattern."""
        return np.random.default_rng(0).permutation(self.n_neurons) < (self.n_neurons + 1) // 2

    @cached_property
    def traced(self) -> Array:
        """Some neurons to trace, out of order."""
        count = min(self.info.max_traces or _TRACED_NEURONS, _TRACED_NEURONS)
        return np.random.default_rng(1).permutation(self.n_neurons)[:count]
