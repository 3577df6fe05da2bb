"""The structs in which Neo, and so PyNN, saves a block of recordings for MATLAB.

Neo's own reader needs every unit and rate that today's Neo writes. Files from older versions and
from chips' software lack some, so the structs are read here.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.readers.formats.named_arrays import id_text
from calib.readers.table import Column, Table
from calib.readers.units import is_time_unit, si_factor

# PyNN's unit of time, which holds where a struct states none.
_DEFAULT_TIME_UNIT = "ms"
# The annotations in which PyNN keeps the numbers of the neurons.
_SIGNAL_IDS = ("channel_ids", "source_ids")
_TRAIN_IDS = ("source_index", "channel_id", "source_id")


def is_block(value: Any) -> bool:
    """Return whether a MATLAB variable is a Neo block."""
    return isinstance(value, dict) and "segments" in value


def block_tables(block: dict[str, Any], source: str) -> list[Table]:
    """Return a table for each segment: its signals or, if it has none, its spikes."""
    tables = []
    for segment in _structs(block["segments"]):
        kinds = ("analogsignals", "irregularlysampledsignals")
        signals = [signal for kind in kinds for signal in _structs(segment.get(kind))]
        if signals:
            tables.append(_signal_table(signals, source))
        elif trains := _structs(segment.get("spiketrains")):
            tables.append(_spike_table(trains, source))
    if not tables:
        raise InputError(f"{source} is a Neo block with neither signals nor spike trains.")
    if len(tables) == 1:
        return tables
    return [replace(table, run=f"segment={i}") for i, table in enumerate(tables, 1)]


def _structs(value: Any) -> list[dict[str, Any]]:
    items = [value] if isinstance(value, dict) else np.ravel(np.array(value, object))
    return [item for item in items if isinstance(item, dict)]


def _text(struct: dict[str, Any], field: str, default: str = "") -> str:
    value = struct.get(field)
    return value if isinstance(value, str) and value else default


def _annotation(struct: dict[str, Any], names: tuple[str, ...]) -> list[str]:
    for annotations in _structs(struct.get("annotations")):
        for name in names:
            if name in annotations:
                return [id_text(item) for item in np.ravel(annotations[name]).tolist()]
    return []


def _signal_table(signals: list[dict[str, Any]], source: str) -> Table:
    """Return each signal's times, followed by its channels."""
    listed: list[tuple[str, str, Array, bool]] = []
    for signal in signals:
        values = np.array(signal["signal"], float, ndmin=1)
        times, unit, values = _split_off_times(signal, values.reshape(len(values), -1), source)
        name = _text(signal, "name", "signal")
        ids = _annotation(signal, _SIGNAL_IDS)
        is_named = len(ids) == values.shape[1] or values.shape[1] == 1
        if len(ids) != values.shape[1]:
            ids = [f"{name}:{i + 1}" for i in range(values.shape[1])] if not is_named else [name]
        elif len(signals) > 1:
            ids = [f"{name} {neuron}" for neuron in ids]
        listed.append(("time", unit, times, True))
        listed += [(n, _text(signal, "signal_units"), x, is_named) for n, x in zip(ids, values.T)]
    length = max(len(values) for _, _, values, _ in listed)
    columns = []
    for position, (name, unit, values, is_named) in enumerate(listed, 1):
        padded = np.pad(values, (0, length - len(values)), constant_values=np.nan)
        columns.append(Column(position, name, name, unit, padded, is_named=is_named))
    return Table(source, tuple(columns))


def _split_off_times(
    signal: dict[str, Any], values: Array, source: str
) -> tuple[Array, str, Array]:
    """Return a signal's times, their unit, and its channels."""
    if "times" in signal:
        times = np.array(signal["times"], float, ndmin=1)
        return times, _text(signal, "times_units", _DEFAULT_TIME_UNIT), values
    if "sampling_rate" in signal:
        unit = _text(signal, "sampling_rate_units", f"1/{_DEFAULT_TIME_UNIT}")
        per = unit.removeprefix("1/")
        hertz = signal["sampling_rate"] * (
            1 / si_factor(per) if is_time_unit(per) else si_factor(unit)
        )
        start_unit = _text(signal, "t_start_units", _DEFAULT_TIME_UNIT)
        start = signal.get("t_start", 0) * si_factor(start_unit)
        return start + np.arange(len(values)) / hertz, "s", values
    if values.shape[1] > 1 and (np.diff(values[:, 0]) > 0).all():
        return values[:, 0], _DEFAULT_TIME_UNIT, values[:, 1:]
    raise InputError(f"{source} holds a Neo signal with neither times nor a sampling rate.")


def _spike_table(trains: list[dict[str, Any]], source: str) -> Table:
    times, neurons = [], []
    for position, train in enumerate(trains, 1):
        factor = si_factor(_text(train, "times_units", _DEFAULT_TIME_UNIT))
        times.append(np.array(train["times"], float, ndmin=1) * factor)
        named = _annotation(train, _TRAIN_IDS) or [_text(train, "name", f"train:{position}")]
        neurons.append(np.full(len(times[-1]), named[0]))
    clock = Column(1, "time", "time", "s", np.concatenate(times))
    gaps = np.full(len(clock.values), np.nan)
    return Table(
        source, (clock,), texts=(Column(2, "neuron", "neuron", "", gaps, np.concatenate(neurons)),)
    )
