"""Scoring a chaotic system, whose trajectory no chip can follow for long."""

import numpy as np

from calib.base.arrays import Array
from calib.probe.session import Session
from calib.refine.playback import play_on_chip
from calib.solve.solution import Solution
from calib.systems.ideal import ShortRuns, starting_kick
from calib.theory.filters import correlation_time, lowpass


def play_short_runs(solution: Solution, session: Session, runs: ShortRuns) -> float:
    """Return the NRMSE over the task's horizon."""
    dt, smoothing = session.info.dt, solution.system.task.smoothing
    kick, squared = starting_kick(runs.inputs.shape[1], dt), []
    for inputs, start, ideal in zip(runs.inputs, runs.starts, runs.ideals):
        output = play_on_chip(solution, session, inputs, kick * start).output
        squared.append(np.square(lowpass(output, smoothing, dt) - ideal).sum(1).mean())
    return float(np.sqrt(np.mean(squared) / runs.power))


def attractor_statistics(output: Array, ideal: Array) -> dict[str, float]:
    """Return the relative errors of a long run's mean, its spread, and how fast it moves."""
    spread = np.linalg.norm(ideal.std(0)) + 1e-300
    return {
        "mean_error": float(np.linalg.norm(output.mean(0) - ideal.mean(0)) / spread),
        "spread_error": float(np.linalg.norm(output.std(0) - ideal.std(0)) / spread),
        "pace_error": abs(correlation_time(ideal) / correlation_time(output) - 1),
    }
