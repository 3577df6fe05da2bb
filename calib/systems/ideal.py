"""A task's ideal output as data, so that weights from Python code can be scored without it."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.systems.signals import Signal

# A chaotic system is scored from so many starting points.
N_SHORT_RUNS = 12


@dataclass(frozen=True, eq=False)
class ShortRuns:
    """Runs over a chaotic task's horizon, from points along its ideal.

    Attributes
    ----------
    inputs, ideals : (runs, steps, q) and (runs, steps, p); the ideals are smoothed for scoring
    starts : (runs, d) the states to which a kick takes each run
    power : the mean square that errors are relative to
    """

    inputs: Array
    starts: Array
    ideals: Array
    power: float


def starting_kick(steps: int, dt: float) -> Array:
    """Return (steps, 1), a pulse of unit area at the start of a short run."""
    length = max(steps * dt / 20, 4 * dt)
    return Signal("kick", 1, 1 / length).sample(steps, dt, np.random.default_rng(0))[:, None]


@dataclass(frozen=True, eq=False)
class TaskIdeal:
    """What a perfect chip makes of a stored task, at the board's step.

    Attributes
    ----------
    output : (steps, outputs), smoothed for scoring
    power : the mean square that errors are relative to
    short_runs : only if the task is chaotic
    """

    output: Array
    power: float
    short_runs: ShortRuns | None = None

    def error(self, output: Array) -> float:
        """Return the NRMSE of a smoothed output."""
        return float(np.sqrt(np.square(output - self.output).sum(1).mean() / self.power))
