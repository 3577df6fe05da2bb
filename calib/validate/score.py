"""Scoring weights against the ideal system."""

import numpy as np

from calib.base.errors import InputError
from calib.base.progress import stage
from calib.probe.session import Session
from calib.refine.playback import play
from calib.solve.solution import Solution
from calib.systems.scores import Result, nrmse
from calib.theory.filters import lowpass
from calib.validate.chaos import attractor_statistics, short_runs


def score(solution: Solution, session: Session, seed: int = 0) -> Result:
    """Run the system's task on the device and compare the output with the ideal."""
    system = solution.system
    dt = session.info.dt
    inputs, ideal = system.reference(dt, seed)
    if not ideal.any():
        raise InputError(
            f"the ideal output of {system.name} is zero throughout, so it cannot be scored; "
            "give it an input that reaches the output, or an initial state."
        )
    with stage(f"Running {solution.method}"):
        smoothing = (system.host_filters or system.task).smoothing
        output = lowpass(play(solution, session, inputs), smoothing, dt)
        error = nrmse(output, ideal)
        statistics = {}
        if system.task.horizon is not None:
            error = nrmse(*short_runs(solution, session, inputs, seed))
            statistics = attractor_statistics(output, ideal)
    times = (np.arange(len(inputs)) + 1) * dt
    return Result(system.name, solution.method, error, times, output, ideal, statistics)
