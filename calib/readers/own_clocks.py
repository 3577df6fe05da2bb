"""Tables in which each signal comes with its own column of times, as Cadence writes them."""

import re
from dataclasses import replace

import numpy as np

from calib.base.errors import InputError
from calib.readers.headers import split_header
from calib.readers.table import Column, Table
from calib.readers.timebase import is_named_time

_AXIS = re.compile(r"(.+) (X|Y|YRe|YReImag|YIm)")
_COMPLEX_PARTS = {"Y": "", "YRe": " real", "YReImag": " imag", "YIm": " imag"}


def with_own_clocks(table: Table, time_is_stated: bool) -> Table:
    """Return the table with such times taken out of its columns and given to their signals."""
    if all(_AXIS.fullmatch(column.name) for column in table.columns):
        return _paired_by_name(table)
    is_clock = [is_named_time(column) for column in table.columns]
    if not any(column.header for column in table.columns):
        is_clock = _unnamed_clocks(table.columns)
    alternates = is_clock[0] and not any(a and b for a, b in zip(is_clock, [*is_clock[1:], True]))
    clocks = [column.si for column, found in zip(table.columns, is_clock) if found]
    differ = any(not np.array_equal(clock, clocks[0], equal_nan=True) for clock in clocks[1:])
    if alternates and differ and not time_is_stated:
        return _paired(table, is_clock)
    return table


def _paired(table: Table, is_clock: list[bool]) -> Table:
    signals = []
    clock = table.columns[0]
    for column, found in zip(table.columns, is_clock):
        if found:
            clock = column
        else:
            signals.append(replace(column, clock=clock))
    return replace(table, columns=tuple(signals))


def _paired_by_name(table: Table) -> Table:
    """Give each "NAME Y" its "NAME X": the last one before it or, failing that, one after it."""
    named = [(c.name.rpartition(" ")[0], c.name.rpartition(" ")[2], c) for c in table.columns]
    clocks = {name: column for name, axis, column in reversed(named) if axis == "X"}
    unpaired = set(clocks) ^ {name for name, axis, _ in named if axis != "X"}
    if unpaired:
        raise InputError(f'in {table.source}, the trace "{min(unpaired)}" lacks its X or its Y.')
    signals = []
    for name, axis, column in named:
        if axis == "X":
            clocks[name] = column
        else:
            signals.append(replace(_without_axis(column), clock=clocks[name]))
    return replace(table, columns=tuple(signals))


def _without_axis(column: Column) -> Column:
    name, _, axis = column.name.rpartition(" ")
    name, unit = (name, column.unit) if column.unit else split_header(name, among_probes=True)
    return replace(column, name=name + _COMPLEX_PARTS[axis], unit=unit)


def _unnamed_clocks(columns: tuple[Column, ...]) -> list[bool]:
    """Without headers, every other column is a clock if all of those rise over the same span."""
    clocks = [column.values[~np.isnan(column.values)] for column in columns[::2]]
    agree = len(columns) % 2 == 0 and all(
        (np.diff(clock) >= 0).all() and clock[0] == clocks[0][0] and clock[-1] == clocks[0][-1]
        for clock in clocks
    )
    return [agree and i % 2 == 0 for i in range(len(columns))]
