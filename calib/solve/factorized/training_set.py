"""The moments along a system's ideal runs at which decoders are fitted."""

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.model.tuning import Tuning
from calib.solve.basis import ChannelBasis
from calib.solve.channels import channels_along
from calib.solve.factorized.rate_model import RateModel, count_bursts
from calib.solve.trajectories import RAMP_STEPS, draw_trajectories
from calib.systems.base import System
from calib.systems.expansion import Groups

# Runs for a system with no states or inputs, and for each of those; and the most.
_BASE_RUNS = 24
_RUNS_PER_SIGNAL = 12
_MAX_RUNS = 192
# Samples are taken every few steps, and more sparsely where rates would not fit in memory.
_SAMPLE_EVERY = 3
_MAX_ACTIVITIES = 2**23
_MIN_SAMPLES = 1000
# Beyond this radius, tuning curves were not measured.
_MAX_RADIUS = 1.02


class TrainingSet:
    """Samples of short ideal runs.

    Parameters
    ----------
    host_matrices : (2, D, q + d): what the signals, and their slopes, add to the channels of the
        first derivative

    Attributes
    ----------
    values : (samples, D) the represented values
    host_terms : (samples, 2 D): the host's part of the first derivative, and then its slope.
        Neurons feel the inputs and the forcing only through these.
    """

    def __init__(
        self,
        system: System,
        subspaces: Groups,
        basis: ChannelBasis,
        host_matrices: Array,
        n_neurons: int,
    ) -> None:
        n_runs = min(_BASE_RUNS + _RUNS_PER_SIGNAL * (system.n_states + system.n_inputs), _MAX_RUNS)
        runs = draw_trajectories(system, n_runs, basis.time_unit)
        self._basis = basis
        self._dt = runs.dt
        steps = np.arange(RAMP_STEPS + 2, len(runs.states) - 1)
        affordable = max(_MAX_ACTIVITIES // n_neurons, _MIN_SAMPLES, 8 * n_runs)
        self._rows = steps[:: max(_SAMPLE_EVERY, ceil_divide(len(steps) * n_runs, affordable))]

        self._by_run = runs.map(system.represented_values).transpose(1, 0, 2)
        sampled = self._by_run[:, self._rows]
        radius = np.max([np.linalg.norm(sampled[..., list(s)], axis=2) for s in subspaces], 0)
        # With many subspaces one is nearly always outside, so no more than half the samples go.
        self._in_range = radius <= max(_MAX_RADIUS, np.median(radius))
        self.values = sampled[self._in_range]

        signals = np.concatenate([runs.inputs, runs.forcing], 2)
        on_signals, on_slopes = host_matrices
        host = signals @ on_signals.T + np.gradient(signals, runs.dt, axis=0) @ on_slopes.T
        with_slopes = np.concatenate([host, np.gradient(host, runs.dt, axis=0)], 2)
        self.host_terms = with_slopes[self._rows].transpose(1, 0, 2)[self._in_range]

    def activities(self, model: RateModel) -> Array:
        """Return (samples, n), the predicted rates in Hz."""
        activities = np.empty((len(self.values), len(model.lags)), np.float32)
        filled = 0
        for values, in_range in zip(self._by_run, self._in_range):
            rows = self._rows[in_range]
            if len(rows):
                channels = channels_along(values, self._basis, self._dt)
                rates = model.rates(values, channels, self._dt, rows)
                activities[filled : filled + len(rows)] = rates
                filled += len(rows)
        return activities

    def bursts_per_second(self, tuning: Tuning, scaled_encoders: Array, top_rate: float) -> Array:
        """Return (n,), how often each neuron starts and stops firing in some of the runs."""
        runs = self._by_run[:_BASE_RUNS, self._rows]
        bursts = np.sum([count_bursts(tuning.at(x @ scaled_encoders.T), top_rate) for x in runs], 0)
        return bursts / (len(runs) * np.ptp(self._rows) * self._dt)
