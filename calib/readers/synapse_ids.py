"""Naming the synapses in a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.readers.table import Column, Table


def synapse_ids(table: Table, outputs: Sequence[Column], n_signals: int) -> Array:
    """Return an id for each output, of a table with `n_signals` columns beside its axis.

    A column's header names its synapse, together with the run if there are several. The only
    response of a file is named by the file. What nothing names gets its position after a colon.
    """
    stem = Path(table.source).stem
    if len(outputs) == 1 and table.neuron:
        return np.array([table.neuron])
    if len(outputs) == 1 and n_signals <= 2 and not table.run:
        return np.array([stem])
    unnamed = stem if len(outputs) == 1 and table.run else ""
    ids = [column.name or unnamed or f"{stem}:{column.position}" for column in outputs]
    if len(set(ids)) < len(ids):
        ids = [column.header for column in outputs]  # They may differ in their brackets.
    if len(set(ids)) < len(ids):
        ids = [f"{column.name or stem}:{column.position}" for column in outputs]
    return np.array([f"{name} ({table.run})" if table.run else name for name in ids])
