"""Bench recordings that are lists of spikes, (time, neuron)."""

import re

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.bench.table import Column, Table, labels
from calib.bench.timebase import find_unit, is_counter, is_named_time

NEURON = re.compile(
    r"(neuron|unit|synapse|sender|addr|address|id)s?([ _]?(ids?|index|number))?", re.IGNORECASE
)
_MAX_BINS = 4000
_MAX_VALUES = 2**26


def _is_whole(column: Column) -> bool:
    values = column.values[~np.isnan(column.values)]
    return bool((values == values.round()).all())


def is_spike_list(table: Table) -> bool:
    """Return whether a table's header says that it lists spikes."""
    named = [
        column for column in table.columns if NEURON.fullmatch(column.name) and _is_whole(column)
    ]
    return len(named) == 1 and sum(not is_counter(column) for column in table.columns) == 2


def read_spikes(table: Table, time: str | int | None, unit: str | None) -> tuple[Array, Array, str]:
    """Return each spike's time in seconds and its neuron, and which columns those were."""
    named = [column for column in table.columns if NEURON.fullmatch(column.name)]
    if time is not None:
        clocks = [table.find(time)]
    else:
        others = [column for column in table.columns if column not in named]
        # With no header to go by, times are the column that is not all whole numbers.
        unnamed = others if named else [c for c in others if not _is_whole(c)]
        clocks = [c for c in others if is_named_time(c)] or unnamed
    neurons = [c for c in named or table.columns if c not in clocks and _is_whole(c)]
    if len(clocks) != 1 or len(neurons) != 1:
        raise InputError(
            f"{table.source} has the columns {labels(table.columns)}, but a spike list has one of "
            "times and one of whole neuron numbers; name the first with --time."
        )
    known = ~np.isnan(clocks[0].values + neurons[0].values)
    factor, unit = find_unit(table, clocks[0], unit)
    used = (
        f"spike times in column {clocks[0].label} in {unit}, neurons in column {neurons[0].label}"
    )
    return clocks[0].values[known] * factor, neurons[0].values[known].astype(np.int64), used


def binned_rates(
    times: Array, neurons: Array, start: float, anchor: float
) -> tuple[Array, Array, Array]:
    """Return bin centres, rates (bins, neurons) in Hz, and ids. One bin edge is at `anchor`.

    Counts are interpolated between spikes, so a regular neuron gives a smooth rate even in bins of
    two intervals. Before a neuron's first spike and after its last, the rate is unknown.
    """
    order = np.lexsort((times, neurons))
    ids, first = np.unique(neurons[order], return_index=True)
    trains = np.split(times[order], first[1:])
    gaps = np.concatenate([np.diff(train) for train in trains])
    if not (gaps > 0).any():
        raise InputError("no neuron in the spike list fires twice; check --time.")
    width = max(2 * float(np.median(gaps[gaps > 0])), (times.max() - start) / _MAX_BINS)
    first_bin = np.floor((start - anchor) / width)
    edges = anchor + width * np.arange(first_bin, (times.max() - anchor) / width)
    if len(edges) * len(ids) > _MAX_VALUES:
        raise InputError(
            f"the spike list has {len(ids)} neurons, too many for its length; split it."
        )
    counts = [
        np.interp(edges, train, np.arange(len(train)), left=np.nan, right=np.nan)
        for train in trains
    ]
    return edges[:-1] + width / 2, np.diff(counts).T / width, ids.astype(str)
