"""Scoring weights against the ideal system."""

from collections.abc import Sequence

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import stage
from calib.probe.session import Session
from calib.refine.playback import play
from calib.solve.solution import Solution, most_complete
from calib.systems.scores import Result
from calib.theory.filters import lowpass
from calib.validate.chaos import attractor_statistics, short_runs
from calib.validate.warnings import is_surprising, warn_of_error, warn_of_lossy_readout

# Keeps a trial's inputs apart from all others that use the same seed.
_TRIAL_STREAM = 0x721A1


def score_each(solutions: Sequence[Solution], session: Session, seed: int = 0) -> list[Result]:
    """Score weights, and warn of those that are not good. Baselines must be bad for a warning."""
    judged = most_complete(solution.method for solution in solutions)
    results = []
    for solution in solutions:
        result = score(solution, session, seed)
        if solution.method == judged:
            warn_of_lossy_readout(solution)
        if solution.method == judged or result.verdict == "bad":
            warn_of_error(solution, result.nrmse, session.info, "the device")
        results.append(result)
    return results


def score(solution: Solution, session: Session, seed: int = 0) -> Result:
    """Run the system's task on the device and compare the output with the ideal."""
    with session.in_time_of(solution.info):
        inputs, ideal = solution.system.reference(session.info.dt, seed)
        return _believable_result(solution, session, inputs, ideal, seed)


def trial(solution: Solution, session: Session, seed: int = 0) -> Result:
    """Score weights on a rehearsal of the task, for choices that must not see the task itself."""
    rng = np.random.default_rng([seed, _TRIAL_STREAM])
    with session.in_time_of(solution.info):
        inputs, ideal = solution.system.rehearsed_reference(session.info.dt, rng)
        return _believable_result(solution, session, inputs, ideal, seed + _TRIAL_STREAM)


def _believable_result(
    solution: Solution, session: Session, inputs: Array, ideal: Array, seed: int
) -> Result:
    """A surprisingly large error may be the readout's. If it is, the second run says so."""
    result = _result(solution, session, inputs, ideal, seed)
    if is_surprising(solution, result.nrmse) and session.test_bus():
        return _result(solution, session, inputs, ideal, seed)
    return result


def _result(solution: Solution, session: Session, inputs: Array, ideal: Array, seed: int) -> Result:
    system = solution.system
    dt = session.info.dt
    if not ideal.any() and system.host_filters is None:
        raise InputError(
            f"the ideal output of {system.name} is zero throughout, so it cannot be scored; "
            "give it an input that reaches the output, or an initial state."
        )
    with stage(f"Running {solution.method}"):
        smoothing = (system.host_filters or system.task).smoothing
        output = lowpass(play(solution, session, inputs), smoothing, dt)
        error = system.error(output, ideal, inputs, dt)
        statistics = {}
        if system.task.horizon is not None:
            error = short_runs(solution, session, inputs, seed)
            statistics = attractor_statistics(output, ideal)
    times = (np.arange(len(inputs)) + 1) * dt
    speedup = solution.info.speedup
    return Result(system.name, solution.method, error, times, output, ideal, statistics, speedup)
