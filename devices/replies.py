"""Checking what a driver returns."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError
from calib.base.jit import compiled
from devices.contract import Run, Spikes
from devices.data_sheets import DeviceInfo


def checked_rows(reply: Any, shape: tuple[int, int]) -> Array:
    """Return the reply to `trace` as floats, if it is what was asked for."""
    rows = np.asarray(reply)
    if rows.shape != shape:
        raise DeviceError(f"it returned an array of shape {rows.shape}, not {shape}.")
    if rows.dtype.kind not in "fiu" or not np.isfinite(rows).all():
        raise DeviceError("it returned values that are not finite numbers.")
    return rows if rows.dtype == np.float32 else rows.astype(float, copy=False)


def checked_spikes(reply: Any, n_steps: int, info: DeviceInfo) -> Spikes:
    """Return the reply to `run` with each neuron's spikes in time order, if it is in range."""
    if not (hasattr(reply, "steps") and hasattr(reply, "neurons")):
        raise DeviceError(f"it returned {type(reply).__name__}, not devices.Spikes.")
    steps, neurons = np.asarray(reply.steps), np.asarray(reply.neurons)
    if steps.ndim != 1 or steps.shape != neurons.shape:
        raise DeviceError(f"its spikes have steps {steps.shape} but neurons {neurons.shape}.")
    for name, values, count in (("steps", steps, n_steps), ("neurons", neurons, info.n_neurons)):
        if len(values) and values.dtype.kind not in "iu":
            raise DeviceError(f"its spike {name} are of type {values.dtype}, not integers.")
        if len(values) and not 0 <= values.min() <= values.max() < count:
            raise DeviceError(
                f"its spike {name} run from {values.min()} to {values.max()}, "
                f"outside 0 to {count - 1}."
            )
    steps = np.ascontiguousarray(steps, np.int32)
    neurons = np.ascontiguousarray(neurons, np.int32)
    if not _in_order(steps, neurons, info.n_neurons):
        order = np.argsort(steps, kind="stable")
        steps, neurons = steps[order], neurons[order]
    return Spikes(steps, neurons)


def checked_replies(replies: Any, runs: Sequence[Run], info: DeviceInfo) -> list[Spikes]:
    """Return the reply to `play_many`, if it has each run's spikes."""
    if not isinstance(replies, Iterable):
        raise DeviceError(f"it returned {type(replies).__name__}, not a list of devices.Spikes.")
    replies = list(replies)
    if len(replies) != len(runs):
        raise DeviceError(f"it returned the spikes of {len(replies)} runs, not of {len(runs)}.")
    return [checked_spikes(reply, run.steps, info) for reply, run in zip(replies, runs)]


@compiled
def _in_order(steps: Array, neurons: Array, n: int) -> bool:
    last = np.zeros(n, np.int32)
    for j in range(len(steps)):
        if steps[j] < last[neurons[j]]:
            return False
        last[neurons[j]] = steps[j]
    return True
