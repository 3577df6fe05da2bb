"""A solution's task: from its system or, where that was Python code, from its file."""

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.solve.channels import channel_inputs
from calib.solve.solution import Solution
from calib.systems.ideal import ShortRuns, TaskIdeal, starting_kick
from calib.systems.opaque import OpaqueSystem


def task_inputs(solution: Solution, dt: float) -> Array:
    """Return (steps, external inputs), what is played if the user gives nothing else."""
    system, stored = solution.system, solution.task_inputs
    if not isinstance(system, OpaqueSystem) or system.host_filters is None:
        return system.task_inputs(dt)
    if stored is None:
        raise InputError(
            f'these weights do not hold the task of "{system.name}"; give deploy its inputs, '
            "or solve them again."
        )
    # Weights from bench recordings may run at any step.
    times = (np.arange(round(len(stored) * solution.info.dt / dt)) + 1) * dt
    stored_times = (np.arange(len(stored)) + 1) * solution.info.dt
    return np.array([np.interp(times, stored_times, x) for x in stored.T]).reshape(-1, len(times)).T


def stored_ideal(solution: Solution) -> TaskIdeal | None:
    """Return the ideal that stands in for the system's code, if that is missing."""
    return solution.task_ideal if isinstance(solution.system, OpaqueSystem) else None


def task_short_runs(solution: Solution) -> ShortRuns:
    """Return those of a task that is chaotic."""
    if solution.task_ideal is not None and solution.task_ideal.short_runs is not None:
        return solution.task_ideal.short_runs
    dt = solution.info.dt
    return solution.system.short_runs(task_inputs(solution, dt), dt, 0)


def channels_for(solution: Solution, inputs: Array) -> Array:
    """Return (steps, m), what the chip gets for a user's inputs."""
    system, dt = solution.system, solution.info.dt
    inputs = system.chip_inputs(inputs, dt)
    return channel_inputs(solution, inputs, system.initial_forcing(len(inputs), dt), dt)


def task_channels(solution: Solution) -> list[Array]:
    """Return what the chip gets in each of the runs by which the task is scored."""
    dt = solution.info.dt
    if not solution.system.task.is_chaotic:
        return [channels_for(solution, task_inputs(solution, dt))]
    runs = task_short_runs(solution)
    kick = starting_kick(runs.inputs.shape[1], dt)
    return [
        channel_inputs(solution, x, kick * start, dt) for x, start in zip(runs.inputs, runs.starts)
    ]
