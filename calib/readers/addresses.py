"""The columns that say which neuron, or which run, a row is about."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from calib.base.arrays import Array
from calib.readers.table import Column, Table

_SUFFIX = r"s?([ _]?(ids?|idx|index|indices|number|no\.?|nr\.?|name|addr|address))?"
NEURON = re.compile(
    rf"(neuron|nrn|unit|synapse|syn|sender|cell|addr|address|[gn]?id|hardware){_SUFFIX}", re.I
)
_PLACE = re.compile(
    rf"(board|wafer|chip|die|core|tile|bank|block|group|pool|population|layer|row|col|column"
    rf"|channel){_SUFFIX}",
    re.IGNORECASE,
)
_RUN = re.compile(rf"(run|trial|sweep|iteration|mc|mcparamset|corner|instance){_SUFFIX}", re.I)


def is_run_column(column: Column) -> bool:
    """Return whether a column's header says that it counts runs."""
    return bool(_RUN.fullmatch(column.name))


def address_columns(table: Table) -> list[Column]:
    """Return the columns that are named as a part of an address, in the file's order."""
    found = [
        column
        for column in (*table.columns, *table.texts)
        if (column.words is not None or column.is_whole)
        and any(name.fullmatch(column.name) for name in (NEURON, _PLACE, _RUN))
    ]
    return sorted(found, key=lambda column: column.position)


def addresses(columns: Sequence[Column]) -> tuple[Array, Array]:
    """Return the addresses in order, such as "0/5", and that of each row as an index, or -1.

    A part that never varies is left out, unless it is the neuron's own number.
    Text is the same address in any letter case.
    """
    parts = [(column, *_codes(column)) for column in columns]
    known = np.all([codes >= 0 for _, _, codes in parts], 0)
    telling = [p for p in parts if len(p[1]) > 1 or NEURON.fullmatch(p[0].name)] or parts[-1:]
    table = np.column_stack([codes[known] for _, _, codes in telling])
    distinct, index = np.unique(table, axis=0, return_inverse=True)
    names = ["/".join(part[1][code] for part, code in zip(telling, row)) for row in distinct]
    rows = np.full(len(known), -1)
    rows[known] = index
    return np.array(names, str), rows


def _codes(column: Column) -> tuple[list[str], Array]:
    """Return a column's distinct entries, and each row's as an index; -1 for an empty cell."""
    if column.words is None:
        entries, codes = np.unique(column.values, return_inverse=True)
        names = [f"{entry:.15g}" for entry in entries[~np.isnan(entries)]]
        return names, np.where(np.isnan(column.values), -1, codes)
    _, first, codes = np.unique(np.char.lower(column.words), return_index=True, return_inverse=True)
    return column.words[first].tolist(), np.where(column.words == "", -1, codes)


def rows_by_address(index: Array, count: int) -> list[Array]:
    """Return the rows of each of `count` addresses, in their order in the file."""
    order = np.argsort(index, kind="stable")
    bounds = np.searchsorted(index[order], np.arange(count + 1))
    return [order[start:end] for start, end in itertools.pairwise(bounds)]
