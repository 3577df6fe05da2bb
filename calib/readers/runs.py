"""Splitting a table that holds many runs, each of them a synapse, into a table for each."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.text import counted
from calib.readers.addresses import address_columns, addresses, is_run_column, rows_by_address
from calib.readers.frequency_table import is_frequency_column
from calib.readers.headers import split_run
from calib.readers.table import Column, Table
from calib.readers.timebase import is_counter, is_named_time

# A run has at least this many rows.
_MIN_ROWS = 8


def split_runs(table: Table, has_time_column: bool = True) -> list[Table]:
    """Return the runs, whether they are told by an address, stacked, or side by side."""
    for split in (_by_address, _side_by_side, *([_stacked] if has_time_column else [])):
        if runs := split(table):
            return runs
    return [table]


def _by_address(table: Table) -> list[Table]:
    """Split a long table, such as NEST's of sender, time and value."""
    keys = address_columns(table) or _unnamed_address(table)
    signals = [column for column in table.columns if column not in keys]
    if not keys or not signals:
        return []
    names, index = addresses(keys)
    if not 0 < len(names) <= len(index) / _MIN_ROWS:
        return []
    heading = "/".join(key.name or "neuron" for key in keys)
    are_neurons = not all(map(is_run_column, keys))
    runs = [
        replace(
            table,
            columns=tuple(column.rows(rows) for column in signals),
            texts=(),
            run=_within(table, f"{heading}={name}"),
            neuron=str(name) if are_neurons and not table.run else "",
        )
        for name, rows in zip(names, rows_by_address(index, len(names)))
    ]
    return _without_parameters(runs)


def _unnamed_address(table: Table) -> list[Column]:
    """Find the column of whole numbers that tells apart rows of the same time, as in NEST 2."""
    if len(table.columns) < 3 or any(column.header for column in table.columns):
        return []
    for key, clock in (table.columns[:2], table.columns[1::-1]):
        if not key.is_whole or np.isnan(key.values + clock.values).any():
            continue
        n_keys, n_times = len(np.unique(key.values)), len(np.unique(clock.values))
        n_pairs = len(np.unique(key.values + 1j * clock.values))
        if 1 < n_keys < n_times and len(key.values) == n_pairs > 0.9 * n_keys * n_times:
            return [key]
    return []


def _side_by_side(table: Table) -> list[Table]:
    """Split a family such as "/out (run=1)", "/out (run=2)". Other columns go to every run."""
    shared = []
    families: dict[str, list[Column]] = defaultdict(list)
    for column in table.columns:
        name, _, part = column.name.rpartition(" ")
        name, part = (name, f" {part}") if part in ("real", "imag") else (column.name, "")
        signal, run = split_run(name)
        if run:
            families[run].append(replace(column, name=signal + part))
        else:
            shared.append(column)
    return [
        replace(table, columns=(*shared, *columns), run=_within(table, run))
        for run, columns in families.items()
    ]


def _stacked(table: Table) -> list[Table]:
    """Split where the time, or the frequency, starts again from its first value."""
    named = [c for c in table.columns if is_named_time(c) or is_frequency_column(c)]
    unnamed = [c for c in table.columns[:1] if not c.header and not is_counter(c)]
    axis = next(iter(named + unnamed), None)
    starts = np.zeros(1, int) if axis is None else _restarts(axis.values)
    names = table.run_names or tuple(f"run={i + 1}" for i in range(len(starts)))
    if len(names) != len(starts):
        how_often = "once" if len(starts) == 1 else f"{len(starts)} times"
        raise InputError(
            f"{table.source} announces {len(names)} runs, but its time starts {how_often}."
        )
    if len(starts) == 1:
        return []
    ends = [*starts[1:], len(table.columns[0].values)]
    if (shortest := int(np.min(ends - starts))) < _MIN_ROWS:
        raise InputError(
            f"{table.source} has {len(starts)} runs, but {counted(shortest, 'row')} in a run are "
            f"too few; a fit needs {_MIN_ROWS}. Save more time steps or frequencies."
        )
    runs = [
        replace(
            table,
            columns=tuple(column.rows(slice(start, end)) for column in table.columns),
            texts=(),
            run=_within(table, name),
        )
        for name, start, end in zip(names, starts, ends)
    ]
    return _without_parameters(runs)


def _restarts(stamps: Array) -> Array:
    """Return the first row of each run. Any other step back is left for the time axis to refuse."""
    rows = np.flatnonzero(~np.isnan(stamps))
    known = stamps[rows]
    back = np.flatnonzero(np.diff(known) < 0) + 1
    # A solver that saves from a given time on starts each run a little past it.
    to_the_start = np.abs(known[back] - known[0]) <= 1e-3 * np.abs(known[back - 1] - known[0])
    if not to_the_start.all() or (np.diff([0, *back, len(known)]) < 2).any():
        return np.zeros(1, int)
    return np.append(0, rows[back])


def _without_parameters(runs: list[Table]) -> list[Table]:
    """Leave out the columns that only say what was stepped from run to run."""

    def is_parameter(index: int) -> bool:
        columns = [run.columns[index].values for run in runs]
        is_constant = all((values == values[0]).all() for values in columns)
        return is_constant and len({values[0] for values in columns}) > 1

    kept = [i for i in range(len(runs[0].columns)) if not is_parameter(i)]
    if len(kept) < 2:
        return runs
    return [replace(run, columns=tuple(run.columns[i] for i in kept)) for run in runs]


def _within(table: Table, run: str) -> str:
    return f"{table.run}, {run}" if table.run else run
