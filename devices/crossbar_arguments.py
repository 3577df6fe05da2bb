"""Checks of a crossbar's weights and input spikes against its stated limits."""

from __future__ import annotations

import math

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from devices.connection_table import ConnectionTable
from devices.contract import Spikes
from devices.data_sheets import CrossbarInfo


def check_connections(info: CrossbarInfo, weights: Array, rows: bool = True) -> ConnectionTable:
    """Return the argument of `connect` as a table, if it keeps to the chip's limits.

    A chip whose router is the judge of its `rows` leaves those out.
    """
    shape = (len(info.receptors), info.n_neurons, info.n_neurons + info.n_inputs)
    weights = _whole("weights", weights, shape)
    receptors, targets, sources = np.unravel_index(np.flatnonzero(weights), shape)
    sizes = weights[receptors, targets, sources].astype(int)
    return _within_limits(info, ConnectionTable(receptors, targets, sources, sizes), rows)


def check_slots(
    info: CrossbarInfo, receptors: Array, sources: Array, weights: Array
) -> ConnectionTable:
    """Return the arguments of `connect_slots` as a table, if they keep to the chip's limits."""
    shape = (info.n_neurons, info.n_slots or 0)
    weights = _whole("weights", weights, shape).astype(int)
    targets, slots = np.nonzero(weights)
    receptors = _whole("receptors", receptors, shape).astype(int)[targets, slots]
    sources = _whole("sources", sources, shape).astype(int)[targets, slots]
    for name, numbers, count in (
        ("receptors", receptors, len(info.receptors)),
        ("sources", sources, info.n_neurons + info.n_inputs),
    ):
        if ((numbers < 0) | (numbers >= count)).any():
            raise InputError(f"{name} must be from 0 to {count - 1}.")
    table = ConnectionTable(receptors, targets, sources, weights[targets, slots], slots)
    return _within_limits(info, table)


def _whole(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    values = np.asarray(values)
    if values.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {values.shape}.")
    if values.dtype.kind not in "iub" and not (values == values.round()).all():
        raise InputError(f"{name} must be whole numbers.")
    return values


def _within_limits(
    info: CrossbarInfo, table: ConnectionTable, rows: bool = True
) -> ConnectionTable:
    for index, receptor in enumerate(info.receptors):
        own = table.weights[table.receptors == index]
        if ((own < receptor.lowest) | (own > receptor.levels)).any():
            raise InputError(
                f'weights of "{receptor.name}" must be from {receptor.lowest} to '
                f"{receptor.levels}, but run from {own.min()} to {own.max()}."
            )
    needs = table.needs(info.row_groups if rows else None)
    for name, words in (
        ("fan_in", "a neuron has {} weights, but the fan-in is {}."),
        ("fan_out", "a source has {} weights, but the fan-out is {}."),
        ("rows_per_group", "a group of sources needs {} rows, but has {}."),
    ):
        if (limit := getattr(info, name)) is not None and needs[name] > limit:
            raise InputError(words.format(needs[name], limit))
    return table


def check_input_spikes(info: CrossbarInfo, inputs: Spikes, steps: int) -> Spikes:
    """Return `inputs` in time order, if they fit the run and no line is too fast."""
    require_range("the steps of a run", steps, 1, info.max_steps or math.inf)
    times, lines = (np.asarray(x).astype(np.int64).ravel() for x in (inputs.steps, inputs.neurons))
    if len(times) != len(lines):
        raise InputError("input spikes must have one line for each step.")
    if len(times) > (info.max_input_spikes or len(times)):
        raise InputError(
            f"a run may have {info.max_input_spikes:,} input spikes, not {len(times):,}."
        )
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
