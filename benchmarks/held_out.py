"""The held-out error: how weights do on inputs of other sizes and shapes than their task's."""

from functools import lru_cache

import numpy as np

import calib
from calib.base.arrays import Array
from calib.systems.base import System
from calib.theory.filters import lowpass

SMALLER = 0.4
# Each of two kicks, as a share of the task's, with its start as a share of the run.
KICKS = ((-0.6, 0.0), (-0.45, 0.4))
# The one-sided input is one raised cosine, which lasts for this share of the run.
ONE_SIDED = 0.3
# Frequencies, as shares of the one at which the state typically moves on the task.
TONES = (0.31, 0.57, 1.3)
# A new input may take the state this many times as far as the task does, but stays within range.
_FURTHEST = 1.1
_EDGE = 0.95


def held_out_error(weights: calib.Solution, device: object, on_task: calib.Result) -> float:
    """Return the mean error over the task and the three `held_out_inputs`.

    Each RMS error is divided by the RMS of the task's ideal, so a small input has no more weight.
    """
    system, dt = weights.system, weights.info.dt
    errors = [on_task.nrmse]
    for inputs, ideal in _inputs_and_ideals(system, dt):
        missed = lowpass(
            calib.deploy(weights, device, inputs, force=True) - ideal, system.task.smoothing, dt
        )
        errors.append(np.linalg.norm(missed) / np.linalg.norm(on_task.ideal))
    return float(np.mean(errors))


@lru_cache(maxsize=16)
def _inputs_and_ideals(system: System, dt: float) -> list[tuple[Array, Array]]:
    return [(inputs, system.simulate(inputs, dt)) for inputs in held_out_inputs(system, dt)]


def held_out_inputs(system: System, dt: float) -> list[Array]:
    """Return a smaller input, a one-sided one or two kicks, and a mix of tones: (steps, q) each.

    They replace the task's first input. Any other is a control, and stays as it is on the task.
    """
    coarse = system.coarse_step(system.task)
    task = system.task.sample(coarse)
    states = system.trajectory(task, coarse)
    furthest = min(_FURTHEST * system.peak_radius(states), _EDGE)
    speed = np.linalg.norm(np.diff(states, axis=0) / coarse)
    omega = speed / np.linalg.norm(states - states.mean(0))

    def played(index: int, size: float, dt: float) -> Array:
        inputs = system.task.sample(dt)
        inputs[:, 0] = size * _shapes(system.task, inputs[:, 0], omega, dt)[index]
        return inputs

    found = []
    for index in range(3):
        size = 1.0
        while system.peak_radius(system.trajectory(played(index, size, coarse), coarse)) > furthest:
            size *= 0.85
        found.append(played(index, size, dt))
    return found


def _shapes(task: calib.Task, original: Array, omega: float, dt: float) -> list[Array]:
    """Return the three new inputs for the task's `original`. None has a higher peak than it."""
    times = (np.arange(len(original)) + 0.5) * dt
    peak = np.abs(original).max()
    if task.signals[0].kind == "kick":
        second = sum(size * np.roll(original, int(start * len(original))) for size, start in KICKS)
    else:
        second = -peak * np.sin(np.pi * np.minimum(times / (ONE_SIDED * task.duration), 1)) ** 2
    tones = sum((-1) ** k * share * np.sin(share * omega * times) for k, share in enumerate(TONES))
    return [SMALLER * original, second, peak * tones / np.abs(tones).max()]
