"""What all systems in Python code share: numerical derivatives, and their description."""

from functools import cached_property
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.systems import structure
from calib.systems.base import System
from calib.systems.ideal import TaskIdeal
from calib.theory.nonlinear import flow, look_ahead, numeric_derivatives


class FieldSystem(System):
    """A system whose equations can only be evaluated."""

    # (q,) the range over which each input is sampled.
    _input_ranges: Array

    def derivatives(self, states: Array, inputs: Array, order: int) -> Array:
        """Return (points, order + 1, d): x and its derivatives.

        `inputs`, (order, points, q), holds the inputs and their derivatives.
        """
        step = 1e-3 / max(self._fastest_rate, self.fastest_pole, 1e-6)
        return numeric_derivatives(self.state_derivative, states, inputs, order, step)

    @cached_property
    def _fastest_rate(self) -> float:
        """The largest dx/dt over the range, in radii a second."""
        points = structure.samples(self.radii, self.subspaces, self._input_ranges)
        return float(np.abs(self.state_derivative(*points) / self.radii).max())

    def future_states(self, states: Array, inputs: Array, order: int, dt: float) -> Array:
        """Return (points, order + 1, d): x[t + i], for the inputs to come, (order, points, q)."""
        self.require_step(dt)
        if self.dt:
            return look_ahead(
                lambda x, u: x + dt * self.state_derivative(x, u), states, inputs, order
            )
        # A Runge-Kutta step covers at most a tenth of a radian of the fastest pole.
        substeps = int(np.clip(10 * self.fastest_pole * dt, 1, 64))
        return look_ahead(flow(self.state_derivative, dt, substeps), states, inputs, order)

    def stored_task(self, dt: float) -> Array | None:
        return self.task_inputs(dt)

    def stored_ideal(self, dt: float) -> TaskIdeal | None:
        inputs = self.task_inputs(dt)
        output, power = self._ideal_at_edge(inputs, dt)
        if not 0 < power < np.inf:
            return None
        short_runs = self.short_runs(inputs, dt, 0) if self.task.is_chaotic else None
        return TaskIdeal(output.astype(np.float32), power, short_runs)

    def _ideal_at_edge(self, inputs: Array, dt: float) -> tuple[Array, float]:
        """Return the ideal for the task's `inputs`, and the power that errors are relative to."""
        ideal = self.ideal_for(inputs, dt)
        return ideal, self.ideal_power(ideal, inputs, dt)

    def describe(self) -> dict[str, Any]:
        description = super().describe() | {
            "kind": "opaque",
            "n_states": self.n_states,
            "n_inputs": self.n_inputs,
            "n_outputs": self.n_outputs,
            "input_radii": self._input_ranges.tolist(),
            "dt": self.dt,
            "task": self.task.describe(),
        }
        if self.host_filters:
            description |= {
                "ports": self.host_filters.describe(),
                "chip_lag": self.chip_lag,
                "input_sizes": self.input_sizes.tolist(),
            }
        return description
