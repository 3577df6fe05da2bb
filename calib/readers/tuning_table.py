"""Tuning curves from a table.

It has a column of drives and one for each neuron, or the columns neuron, drive and rate.
"""

import re
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.identify.recordings.bench_board import NamedCurves
from calib.identify.somas.operating_points import working_range
from calib.model.tuning import Tuning, is_flat
from calib.readers.addresses import address_columns, addresses, rows_by_address
from calib.readers.formats.choice import read_table
from calib.readers.table import Column, Table
from calib.readers.timebase import is_counter

_POINTS = 193
_DRIVE = re.compile(r"drives?|inputs?|x|u|levels?|currents?|stimulus", re.IGNORECASE)
_RATE = re.compile(r"(firing[ _]?|spike[ _]?)?rates?|frequency|hz", re.IGNORECASE)


def read_tuning(path: PathLike, decimal: str | None = None) -> NamedCurves:
    """Return the ids in a table of steady rates against drive, and their curves."""
    curves = _curves(read_table(path, decimal, purpose="tuning"))
    for name, (drives, rates) in curves.items():
        if len(np.unique(drives)) < 3 or rates.min() < 0:
            raise InputError(
                f'in {path}, "{name}" needs rates at 3 or more drives, and none negative.'
            )
    low = float(min(drives.min() for drives, _ in curves.values()))
    high = float(max(drives.max() for drives, _ in curves.values()))
    if not 0.3 <= -low <= 5 or not 0.3 <= high <= 5:
        raise InputError(
            f"the drives in {path} run from {low:g} to {high:g}, but must cover about -1 to 1: "
            "give them as a share of nominal full scale, measured from rest."
        )
    span = min(-low, high)
    if span < 0.99:
        warn(f"the tuning curves in {path} reach only +-{span:g}, so only that range is used.")
    grid = np.linspace(-span, span, _POINTS)
    rows = []
    for drives, rates in curves.values():
        levels, level = np.unique(drives, return_inverse=True)  # Repeats are averaged.
        rows.append(np.interp(grid, levels, np.bincount(level, rates) / np.bincount(level)))
    n = len(rows)
    rough = Tuning(np.array(rows, np.float32), np.full(n, span), np.full(n, span), np.zeros(n))
    scale = np.minimum(working_range(rough, ~is_flat(rough)), span)
    return NamedCurves(np.array(list(curves)), replace(rough, scale=scale))


def _curves(table: Table) -> dict[str, tuple[Array, Array]]:
    def named(pattern: re.Pattern) -> Column | None:
        return next((column for column in table.columns if pattern.fullmatch(column.name)), None)

    def known(drives: Array, rates: Array) -> tuple[Array, Array]:
        keep = ~np.isnan(drives + rates)
        return drives[keep], rates[keep]

    for column in table.columns:
        if column.flaw:
            raise InputError(
                f"{table.source}, {column.flaw} in column {column.label} is a spreadsheet's "
                "error. Mend it, or empty the cell to leave that point out."
            )
    keys, drive, rate = address_columns(table), named(_DRIVE), named(_RATE)
    if keys and drive and rate:
        ids, index = addresses(keys)
        rates = rate.si
        return {
            str(name): known(drive.values[own], rates[own])
            for name, own in zip(ids, rows_by_address(index, len(ids)))
        }
    columns = [column for column in table.columns if column is drive or not is_counter(column)]
    drive = drive or columns[0]
    curves = [column for column in columns if column is not drive]
    names = [column.name for column in curves]
    if (
        not curves
        or not all(column.name and column.is_named for column in curves)
        or len(set(names)) < len(names)
    ):
        raise InputError(
            f"{table.source} must have a column of drives and a column for each neuron, headed by "
            "its id; or the columns neuron, drive and rate."
        )
    return {column.name: known(drive.values, column.si) for column in curves}
