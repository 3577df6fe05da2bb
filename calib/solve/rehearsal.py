"""Rehearsing a solution's task on models of its chip."""

from collections.abc import Sequence

import numpy as np

from calib.base.arrays import Array, block_means
from calib.model.chip import ChipModel
from calib.model.simulator import SpikeNoise
from calib.solve.channels import channel_inputs
from calib.solve.program import simulate_program, simulation_step
from calib.solve.solution import Solution
from calib.systems.signals import varied
from calib.theory.filters import lowpass

# A rehearsal follows no more of the task than this many steps of the simulator.
_MAX_STEPS = 6000
_REHEARSAL_SEED = 0xF0CA


class Rehearsal:
    """Inputs like those of a solution's task, at a step that suits a `model` of its chip.

    Attributes
    ----------
    step : in seconds
    ideal : (steps, p) the ideal output, after the lowpass that scoring uses
    """

    def __init__(self, solution: Solution, model: ChipModel) -> None:
        self._solution = solution
        system = solution.system
        taus = np.median(model.taus[solution.layout.used], 0)
        self.step = simulation_step(taus, system.rms_frequency, solution.info.dt)
        # Weights that are stated in differences need their inputs at their own step.
        dt = system.dt or solution.basis.step or self.step
        block = round(self.step / dt)
        duration = min(system.task.horizon or np.inf, _MAX_STEPS * self.step)

        rng = np.random.default_rng(_REHEARSAL_SEED)
        inputs = system.task.rehearsal(dt, rng)[: max(round(duration / dt), 2 * block)]
        forcing = varied(rng) * system.initial_forcing(len(inputs), dt)
        ideal = system.ideal(system.integrate(inputs, forcing, dt), inputs, dt)
        ideal = (ideal + np.vstack([ideal[:1], ideal[:-1]])) / 2  # At the middle of each step.
        self._channels = block_means(channel_inputs(solution, inputs, forcing, dt), block)
        self._inputs = block_means(inputs, block)
        self.ideal = self._smoothed(block_means(ideal, block))
        self._power = system.ideal_power(self.ideal, self._inputs, self.step)

    def _smoothed(self, signal: Array) -> Array:
        return lowpass(signal, self._solution.system.task.smoothing, self.step)

    def outputs(self, models: Sequence[ChipModel], noise: SpikeNoise | None = None) -> list[Array]:
        """Return the smoothed output, (steps, p), of each of the `models` that `simulate` takes."""
        solution = self._solution
        runs = simulate_program(
            solution.program,
            solution.info,
            models,
            [self._channels] * len(models),
            solution.output_decoders,
            self.step,
            noise,
        )
        return [self._smoothed(run + self._inputs @ solution.feedthrough.T) for run in runs]

    def nrmse(self, outputs: list[Array], reference: Array, noise: float = 0.0) -> float | None:
        """Return the error of some outputs, with a variance of `noise` added; None if unknown."""
        squared = np.mean([np.square(output - reference).sum(1).mean() for output in outputs])
        error = np.sqrt((squared + noise) / self._power) if self._power > 0 else np.nan
        return float(error) if np.isfinite(error) else None
