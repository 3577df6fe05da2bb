"""Checks of a crossbar's weights and input spikes against its stated limits."""

import math

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from devices.contract import CrossbarInfo, Spikes


def check_connections(info: CrossbarInfo, weights: Array) -> Array:
    """Return `weights` as an array, if they are whole and within sign, levels and fan-in."""
    weights = np.asarray(weights)
    shape = (len(info.receptors), info.n_neurons, info.n_neurons + info.n_inputs)
    if weights.shape != shape:
        raise InputError(f"weights must have the shape {shape}, not {weights.shape}.")
    if weights.dtype.kind not in "iub" and not (weights == weights.round()).all():
        raise InputError("weights must be whole numbers.")
    for receptor, matrix in zip(info.receptors, weights):
        if not receptor.lowest <= matrix.min() <= matrix.max() <= receptor.levels:
            raise InputError(
                f'weights of "{receptor.name}" must be from {receptor.lowest} to '
                f"{receptor.levels}, but run from {matrix.min()} to {matrix.max()}."
            )
    fan_in = np.count_nonzero(weights, axis=(0, 2))
    if info.fan_in is not None and fan_in.max() > info.fan_in:
        raise InputError(
            f"neuron {fan_in.argmax()} has {fan_in.max()} weights, but the fan-in is {info.fan_in}."
        )
    return weights


def check_input_spikes(info: CrossbarInfo, inputs: Spikes, steps: int) -> Spikes:
    """Return `inputs` in time order, if they fit the run and no line is too fast."""
    require_range("the steps of a run", steps, 1, info.max_steps or math.inf)
    times, lines = (np.asarray(x).astype(np.int64).ravel() for x in (inputs.steps, inputs.neurons))
    if len(times) != len(lines):
        raise InputError("input spikes must have one line for each step.")
    if not len(times):
        return Spikes(times, lines)
    if not (
        0 <= times.min() <= times.max() < steps and 0 <= lines.min() <= lines.max() < info.n_inputs
    ):
        raise InputError(f"input spikes must be within {steps} steps and {info.n_inputs} lines.")
    # In any stretch of steps, a line has no more spikes than its rate gives, rounded up.
    per_step = (info.max_input_rate or 1 / info.dt) * info.dt
    order = np.lexsort((times, lines))
    for burst in (math.ceil(per_step - 1e-9), 16 * math.ceil(per_step - 1e-9)):
        same_line = lines[order[burst:]] == lines[order[:-burst]]
        stretch = times[order[burst:]] - times[order[:-burst]] + 1
        if (same_line & (stretch * per_step <= burst + 1e-9)).any():
            raise InputError(f"an input line carries more than {per_step / info.dt:g} Hz.")
    order = np.argsort(times, kind="stable")
    return Spikes(times[order], lines[order])
