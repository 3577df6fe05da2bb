"""Simulating a solution's task on models of its chip."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from calib.base.arrays import Array, block_means, take
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.simulator import SpikeNoise, simulate
from calib.solve.channels import channel_inputs
from calib.solve.drive_noise import drive_noise
from calib.solve.program import simulation_step
from calib.solve.solution import Solution
from calib.systems.scores import good_duration
from calib.systems.signals import varied
from calib.theory.filters import lowpass

_SURROGATE_SEED = 0xF0CA


class TaskSimulation:
    """Inputs like those of a solution's task, `size` times as large, for a `model` of its chip.

    Only the neurons that the weights use are simulated.

    Attributes
    ----------
    model, connections : of those neurons
    step : in seconds
    sent : (steps, inputs) what the host sends, with any settling
    ideal : (steps, p) the ideal output, after the lowpass that scoring uses
    power : the mean square that errors are relative to
    drive_noise : as in `Connections`, of all neurons
    peak_radius : how far the ideal state goes, where 1 is the edge of its range
    """

    def __init__(self, solution: Solution, model: ChipModel, size: float = 1.0) -> None:
        self._solution = solution
        system, info, layout = solution.system, solution.info, solution.layout
        connections = solution.program.connections(info, model.weight_map)
        if model.drive_limit is not None:
            noise = drive_noise(connections, system, layout, model.tuning, info)
            connections = replace(connections, drive_noise=noise)
        self.drive_noise = connections.drive_noise
        self.connections = connections.among(layout.used)
        self.model = take(model, layout.used)
        self._decoders = solution.output_decoders[:, layout.used]
        taus = np.median(self.model.taus, 0)[self.model.gains.any(0) | ~self.model.gains.any()]
        self.step = simulation_step(taus, system, info.dt)
        # Weights that are stated in differences need their inputs at their own step.
        dt = system.dt or solution.basis.step or self.step
        block = round(self.step / dt)
        duration = (system.task.is_chaotic and system.task.horizon) or system.task.duration

        rng = np.random.default_rng(_SURROGATE_SEED)
        inputs = size * system.task.surrogate(dt, rng)[: max(round(duration / dt), 2 * block)]
        forcing = size * varied(rng) * system.initial_forcing(len(inputs), dt)
        states = system.integrate(inputs, forcing, dt)
        self.peak_radius = system.peak_radius(states)
        ideal = system.ideal(states, inputs, dt)
        ideal = (ideal + np.vstack([ideal[:1], ideal[:-1]])) / 2  # At the middle of each step.
        channels = block_means(channel_inputs(solution, inputs, forcing, dt), block)
        self.sent = solution.program.host_inputs(channels, info, self.step)
        self._inputs = block_means(inputs, block)
        self.ideal = self._smoothed(block_means(ideal, block))
        self.power = system.ideal_power(self.ideal, self._inputs, self.step)

    def _smoothed(self, signal: Array) -> Array:
        return lowpass(signal, self._solution.system.task.smoothing, self.step)

    def outputs(
        self,
        models: Sequence[ChipModel],
        connections: Connections | None = None,
        noise: SpikeNoise | None = None,
        loop_errors: Sequence[float] = (),
    ) -> list[Array]:
        """Return the smoothed output, (steps, p), on each of some variations of `model`.

        In each run, changes of the drives are too large by its share of `loop_errors`, if given.
        """
        sent, connections = [self.sent] * len(models), connections or self.connections
        if len(loop_errors):
            models = [
                replace(x, gains=x.gains * (1 + error)) for x, error in zip(models, loop_errors)
            ]
            # One more channel takes away what that adds to the drives at x = 0.
            decoders = vstack([connections.decoders, csr_array((1, len(self.model.rest)))])
            mixing = hstack([connections.mixing, csr_array(self._idle_drives[:, None])])
            connections = replace(connections, decoders=decoders, mixing=mixing)
            sent = [np.insert(self.sent, self.sent.shape[1], -x / (1 + x), 1) for x in loop_errors]
        runs = simulate(models, connections, sent, self._decoders, self.step, noise)
        direct = self._inputs @ self._solution.feedthrough.T
        outputs = (self._smoothed(run[len(run) - len(direct) :] + direct) for run in runs)
        return [self._solution.system.task.in_phase(x, self.ideal, self.step) for x in outputs]

    @cached_property
    def _idle_drives(self) -> Array:
        """(receptors * n,) once the chip has settled, before the task begins."""
        sent = self.sent[: len(self.sent) - len(self._inputs) + 1]
        everyone = eye_array(len(self.model.rest), format="csr")
        (rates,) = simulate([self.model], self.connections, [sent], everyone, self.step)
        channels = self.model.loop_gain * (self.connections.decoders @ rates[-1])
        channels[len(channels) - sent.shape[1] :] += sent[0]
        return self.connections.mixing @ channels

    @property
    def ripple(self) -> float:
        """The variance that single spikes leave in the smoothed output, which rates do not show."""
        # Half of the neurons fire at a time, and each leaves a sawtooth behind the lowpass.
        smoothing = max(self._solution.system.task.smoothing, self._solution.info.dt)
        return float(np.square(self._decoders).sum() / (24 * smoothing**2))

    def nrmse(self, outputs: Sequence[Array], reference: Array, ripple: float = 0.0) -> float:
        """Return the median error of some outputs, with a variance added; NaN if it is unknown."""
        with np.errstate(all="ignore"):
            squared = np.median([np.square(run - reference).sum(1).mean() for run in outputs])
            error = np.sqrt((squared + ripple) / self.power)
        return float(error if np.isfinite(error) else np.nan)

    def good_for(self, outputs: Sequence[Array], error: float) -> float | None:
        """Return the seconds for which these runs, with this `error` in all, stay good."""
        if self._solution.system.task.is_chaotic:
            return None
        with np.errstate(all="ignore"):
            squared = np.mean([np.square(run - self.ideal).sum(1) for run in outputs], 0)
            return good_duration(squared + self.ripple, error, self.step)
