"""Scoring weights against the ideal system."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import stage
from calib.probe.session import Session
from calib.refine.playback import Played, play_each
from calib.solve.solution import Solution, most_complete
from calib.systems.ideal import N_SHORT_RUNS, ShortRuns
from calib.systems.scores import Result, good_duration
from calib.systems.signals import Task
from calib.theory.filters import lowpass
from calib.validate.chaos import attractor_statistics, play_short_runs
from calib.validate.chip_check import ChipCheck, check_of
from calib.validate.raster import raster_of
from calib.validate.task import stored_ideal, task_inputs
from calib.validate.warnings import is_surprising, warn_of_error, warn_of_lossy_readout

# Keeps a trial's inputs apart from all others that use the same seed.
_TRIAL_STREAM = 0x721A1


class Reference(NamedTuple):
    """Inputs, their smoothed ideal, and how an output's NRMSE is found."""

    inputs: Array
    ideal: Array
    error: Callable[[Array], float]
    short_runs: ShortRuns | None
    task: Task

    def score(self, output: Array, dt: float) -> tuple[float, float | None]:
        """Return a smoothed output's NRMSE, and the seconds for which that stays good."""
        output = self.task.in_phase(output, self.ideal, dt)
        error = self.error(output)
        return error, good_duration(np.square(output - self.ideal).sum(1), error, dt)


class Scored(NamedTuple):
    """A score, and the check of the chip on that run, if the weights hold a model."""

    result: Result
    check: ChipCheck | None

    @property
    def nrmse(self) -> float:
        """That of the result."""
        return self.result.nrmse


def score_each(solutions: Mapping[str, Solution], session: Session, seed: int = 0) -> list[Result]:
    """Score the weights that each method gave, and warn of those that are not good.

    Baselines must be bad for a warning.
    """
    judged = most_complete(solutions)
    results = []
    for method, solution in solutions.items():
        result, check = score(solution, session, seed)
        if method == judged:
            warn_of_lossy_readout(solution)
        if method == judged or result.verdict == "bad":
            warn_of_error(solution, result, session.info, check)
        results.append(replace(result, method=method))
    return results


def score(solution: Solution, session: Session, seed: int = 0) -> Scored:
    """Run the system's task on the device and compare the output with the ideal."""
    with session.in_time_of(solution.info):
        reference = task_reference(solution, session.info.dt, seed)
        return score_against(solution, session, [reference])[0]


def task_reference(solution: Solution, dt: float, seed: int = 0) -> Reference:
    """Return the task. A file holds that of one seed."""
    if (stored := stored_ideal(solution)) is not None:
        inputs, task = task_inputs(solution, dt), solution.system.task
        return Reference(inputs, stored.output, stored.error, stored.short_runs, task)
    return reference_for(solution, *solution.system.reference(dt, seed), dt, seed)


def fresh_reference(
    solution: Solution, seed: int, number: int = 0, longest: float = np.inf
) -> Reference:
    """Return inputs like the task's and as long, for choices that must not see the task itself.

    They are cut to the `longest` time. A file from Python code holds only the task.
    """
    system, dt = solution.system, solution.info.dt
    if stored_ideal(solution) is not None:
        return task_reference(solution, dt)
    inputs = system.surrogate_inputs(dt, np.random.default_rng([seed, _TRIAL_STREAM, number]))
    inputs = inputs[: solution.info.steps(min(longest, len(inputs) * dt))]
    return reference_for(
        solution, inputs, system.ideal_for(inputs, dt), dt, seed + _TRIAL_STREAM + number
    )


def reference_for(
    solution: Solution, inputs: Array, ideal: Array, dt: float, seed: int, least_power: float = 0.0
) -> Reference:
    """Return the reference for a user's inputs and their ideal. `seed` is of any short runs."""
    system = solution.system
    if not ideal.any() and system.host_filters is None:
        raise InputError(
            f"the ideal output of {system.name} is zero throughout, so it cannot be scored; "
            "give it an input that reaches the output, or an initial state."
        )
    short_runs = system.short_runs(inputs, dt, seed) if system.task.is_chaotic else None
    error = partial(system.error, ideal=ideal, inputs=inputs, dt=dt, least_power=least_power)
    return Reference(inputs, ideal, error, short_runs, system.task)


def scoring_time(solution: Solution) -> float:
    """Return the chip time that one score takes, in the weights' seconds."""
    system, info = solution.system, solution.info

    def run_time(duration: float) -> float:
        return (max(info.steps(duration), 8) + info.steps(solution.program.settling_time)) * info.dt

    short_runs = N_SHORT_RUNS * run_time(system.task.horizon or 0) * system.task.is_chaotic
    return system.chip_passes * run_time(system.task.duration) + short_runs


def score_against(
    solution: Solution, session: Session, references: list[Reference]
) -> list[Scored]:
    """Score weights. A surprising error may be the readout's; if it is, second runs say so."""

    def take() -> list[Scored]:
        with stage(f"Running {solution.method}", 0.4):
            played = play_each(solution, session, [reference.inputs for reference in references])
            return [_scored(solution, session, *pair) for pair in zip(references, played)]

    with session.in_time_of(solution.info):
        found = take()
        is_suspect = any(suspects_readout(solution, x.nrmse, x.check) for x in found)
        return take() if is_suspect and session.test_bus() else found


def suspects_readout(solution: Solution, error: float, check: ChipCheck | None) -> bool:
    """Return whether an NRMSE is surprising, and lost spikes could be its cause."""
    return is_surprising(solution, error) and (check is None or check.lacks_spikes)


def _scored(solution: Solution, session: Session, reference: Reference, played: Played) -> Scored:
    system, info = solution.system, session.info
    output = lowpass(played.output, system.scored_smoothing, info.dt)
    statistics, good_for = {}, None
    if reference.short_runs is None:
        error, good_for = reference.score(output, info.dt)
    else:
        error = play_short_runs(solution, session, reference.short_runs)
    if system.task.horizon or system.task.period:
        statistics = attractor_statistics(output, reference.ideal)
    result = Result(
        system=system.name,
        method=solution.method,
        nrmse=error,
        times=(np.arange(len(output)) + 1) * info.dt,
        output=output,
        ideal=reference.ideal,
        statistics=statistics,
        speedup=info.speedup,
        good_for=good_for,
        raster=raster_of(played.run.spikes, solution.layout, info.dt),
        labels=() if system.host_filters is None else system.host_filters.output_labels,
    )
    return Scored(result, check_of(solution, played.run, info))
