"""The held-out error: how weights do on inputs of other sizes and shapes than their task's."""

import numpy as np

import calib
from calib.base.arrays import Array
from calib.probe.opening import connect
from calib.refine.playback import play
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


class HeldOut:
    """Scores weights on the `held_out_inputs` of `plain`: their system, or one with its inputs."""

    def __init__(self, plain: System) -> None:
        self._plain = plain
        self._exams: list[tuple[Array, Array]] = []
        self._task_size = 0.0

    def error(self, weights: calib.Solution, device: object, on_task: float) -> float:
        """Return the mean error over the task, whose NRMSE is given, and the three other inputs.

        Each RMS error is divided by the RMS of the task's ideal, so a small input counts no more.
        """
        system, dt = weights.system, weights.info.dt
        if not self._exams:
            self._exams = [(x, system.ideal_for(x, dt)) for x in held_out_inputs(self._plain, dt)]
            self._task_size = float(np.linalg.norm(system.reference(dt, 0)[1]))
        errors = [on_task]
        with connect(device) as session, session.in_time_of(weights.info):
            for inputs, ideal in self._exams:
                output = smoothed(weights, play(weights, session, inputs).output)
                errors.append(np.linalg.norm(output - ideal) / self._task_size)
        return float(np.mean(errors))


def smoothed(weights: calib.Solution, output: Array) -> Array:
    """Return an output as it is scored."""
    return lowpass(output, weights.system.scored_smoothing, weights.info.dt)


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
