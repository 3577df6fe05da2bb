"""Scoring a chaotic system, whose trajectory no chip can follow for long."""

import numpy as np

from calib.base.arrays import Array
from calib.probe.session import Session
from calib.refine.playback import play_on_chip
from calib.solve.solution import Solution
from calib.systems.signals import Signal
from calib.theory.filters import lowpass

_STARTS = 12

# Keeps the starting points apart from other random numbers that use the same seed.
_START_STREAM = 0xC4A05


def short_runs(solution: Solution, session: Session, inputs: Array, seed: int) -> float:
    """Return the NRMSE over the task's horizon, from points along the ideal."""
    system = solution.system
    dt = session.info.dt
    assert system.task.horizon is not None
    steps = max(round(system.task.horizon / dt), 8)
    rng = np.random.default_rng([seed, _START_STREAM])
    kick_length = max(system.task.horizon / 20, 4 * dt)
    kick = Signal("kick", 1, 1 / kick_length).sample(steps, dt, rng)
    inputs = system.chip_inputs(inputs, dt)
    states = system.trajectory(inputs, dt)
    outputs, ideals, pieces = [], [], []
    for start in rng.integers(0, max(len(states) - steps, 1), _STARTS):
        forcing = kick[:, None] * states[start]
        piece = inputs[start : start + steps]
        ideal = system.ideal(system.integrate(piece, forcing, dt), piece, dt)
        outputs.append(
            lowpass(play_on_chip(solution, session, piece, forcing), system.task.smoothing, dt)
        )
        ideals.append(lowpass(ideal, system.task.smoothing, dt))
        pieces.append(piece)
    power = np.mean([system.ideal_power(*pair, dt) for pair in zip(ideals, pieces)])
    return float(np.sqrt(((np.vstack(outputs) - np.vstack(ideals)) ** 2).sum(1).mean() / power))


def attractor_statistics(output: Array, ideal: Array) -> dict[str, float]:
    """Return the relative errors of a long run's mean, its spread, and how fast it moves."""
    spread = np.linalg.norm(ideal.std(0)) + 1e-300
    gap = max(len(ideal) // 1000, 1)

    def rms_change(signal: Array) -> float:
        return float(np.linalg.norm((signal[gap:] - signal[:-gap]).std(0)))

    return {
        "mean_error": float(np.linalg.norm(output.mean(0) - ideal.mean(0)) / spread),
        "spread_error": float(np.linalg.norm(output.std(0) - ideal.std(0)) / spread),
        "pace_error": abs(rms_change(output) / (rms_change(ideal) + 1e-300) - 1),
    }
