"""Naming the synapses in a file."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.readers.table import Column, Table

# An instrument's channels and a netlist's nodes are the same in each of a set of files.
_CHANNEL = re.compile(
    r"(ch(an(nel)?)?|kanal|c|trace|adc|ai|a|out(put)?|v|y|col(umn)?|var|data|math|value|signal"
    r"|voltage|unnamed|dev\d+/ai)[ _:#-]*\d+.*|[vi]\w*\([a-z]?\d+\)",
    re.IGNORECASE,
)
_LABEL = re.compile(r"\d|^(syn(apse)?|neuron|cell)[ _-]\w$", re.IGNORECASE)


def _is_an_id(column: Column) -> bool:
    """Return whether a header tells synapses apart, as "17" does and "output" does not."""
    name = column.name
    return column.is_named and bool(_LABEL.search(name)) and not _CHANNEL.fullmatch(name)


def synapse_ids(table: Table, outputs: Sequence[Column], n_signals: int) -> Array:
    """Return an id for each output, of a table with `n_signals` columns beside its axis.

    A column's header names its synapse, together with the run if there are several. The only
    response of a file is named by the file, unless its header is an id.
    What nothing names gets its position after a colon.
    """
    stem = Path(table.source).stem
    if len(outputs) == 1 and table.neuron:
        return np.array([table.neuron])
    if len(outputs) == 1 and n_signals <= 2 and not table.run and not _is_an_id(outputs[0]):
        return np.array([stem])
    unnamed = stem if len(outputs) == 1 and table.run else ""
    ids = [column.name or unnamed or f"{stem}:{column.position}" for column in outputs]
    if len(set(ids)) < len(ids):
        ids = [column.header for column in outputs]  # They may differ in their brackets.
    if len(set(ids)) < len(ids):
        ids = [f"{column.name or stem}:{column.position}" for column in outputs]
    return np.array([f"{name} ({table.run})" if table.run else name for name in ids])
