"""Checking a run on the user's own inputs: were they within what the weights were made for?"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means
from calib.base.text import in_hertz
from calib.systems.base import System
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import good_duration, nrmse
from calib.theory.filters import lowpass

# The ideal is followed in steps of this many radians, at the system's bandwidth.
_RADIANS_PER_STEP = 0.05
# Inputs are far too much if they take the state or themselves this far past its range, or make it
# move this many times faster than the system's bandwidth.
_OVERDRIVEN = 1.3
_TOO_FAST = 3.0
# Without the equations, inputs can only be compared with the task's, at this many times their size.
_TOO_LARGE = 2.0
# Below this share of its range, a state is mostly spike noise whatever the weights.
_LEAST_RADIUS = 0.2


class InputCheck(NamedTuple):
    """What is wrong with the inputs, if anything, and the run's score, if that can be told."""

    excess: str | None
    nrmse: float | None = None
    good_for: float | None = None


def check_inputs(system: System, inputs: Array, output: Array, dt: float) -> InputCheck:
    """Compare `inputs`, (steps, q), with the system's range, and `output` with its ideal."""
    if system.host_filters is not None or isinstance(system, OpaqueSystem):
        return InputCheck(_beyond_task(system, inputs, dt))
    block = 1 if system.dt else max(int(_RADIANS_PER_STEP / (system.bandwidth * dt)), 1)
    if len(inputs) < 2 * block:
        return InputCheck(None)
    step = block * dt
    coarse = block_means(inputs, block)
    states = system.trajectory(coarse, step)
    excess = _beyond_range(system, coarse, states, step)
    if system.peak_radius(states) < _LEAST_RADIUS or system.task.is_chaotic:
        return InputCheck(excess)
    with np.errstate(all="ignore"):  # Such inputs may take the ideal to infinity.
        ideal = system.ideal(states, coarse, step)
        if not ideal.any():
            return InputCheck(excess)
        # The ideal stands at the end of each block. The output keeps its steps, and so its noise.
        ends, steps = block * np.arange(1, len(ideal) + 1), np.arange(1, block * len(ideal) + 1)
        ideal = np.column_stack([np.interp(steps, ends, column) for column in ideal.T])
        output, ideal = (
            lowpass(x, system.task.smoothing, dt) for x in (output[: len(steps)], ideal)
        )
        output = system.task.in_phase(output, ideal, dt)
        error = float(np.nan_to_num(nrmse(output, ideal), nan=1.0))
        return InputCheck(excess, error, good_duration(np.square(output - ideal).sum(1), error, dt))


def _beyond_range(system: System, inputs: Array, states: Array, step: float) -> str | None:
    radius = max(system.peak_radius(states), np.abs(inputs / system.input_radii).max(initial=0))
    if radius > _OVERDRIVEN:
        size = f"{radius:.2g} times" if radius < 1e6 else "far beyond"
        return (
            f"they take {system.name} to {size} its range, where neurons saturate. "
            "Scale them down, or solve with larger radii"
        )
    scaled = states / system.radii
    speed = np.linalg.norm(np.diff(scaled, axis=0)) / step / (np.linalg.norm(scaled) + 1e-300)
    if speed > _TOO_FAST * system.bandwidth:
        return (  # Steps this long understate a very fast input.
            f"they move {system.name} at {in_hertz(speed / (2 * np.pi), 2)} or more, "
            f"and the weights are for up to {in_hertz(system.bandwidth / (2 * np.pi), 2)}. "
            "Slow them, or solve with a faster task"
        )
    return None


def _beyond_task(system: System, inputs: Array, dt: float) -> str | None:
    if (filters := system.host_filters) is not None:
        if inputs.shape[1] != filters.on_inputs.size_in:  # Its code nodes would have to run again.
            return None
        # The filters turn a step into an impulse, which the chip's synapses smooth out again.
        inputs = lowpass(
            filters.on_inputs(inputs, dt), system.chip_lag or system.task.smoothing, dt
        )
    usual = system.input_sizes
    ratios = np.abs(inputs).max(0)[usual > 0] / usual[usual > 0]
    if ratios.max(initial=0) <= _TOO_LARGE:
        return None
    return (
        f"they are {ratios.max():.2g} times as large as those of the task of {system.name}. "
        "Scale them down, or solve for a task with such inputs"
    )
