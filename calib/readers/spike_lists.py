"""Bench recordings that are lists of spikes, (time, neuron)."""

from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import warn
from calib.model.measurements import Recording
from calib.readers.addresses import NEURON, address_columns, addresses
from calib.readers.excitations import stated_input
from calib.readers.read_options import MIN_SAMPLES, ReadOptions
from calib.readers.table import Column, Table, labels
from calib.readers.timebase import find_unit, is_counter, is_named_time

_MAX_BINS = 4000
_MAX_VALUES = 2**26


def is_spike_list(table: Table) -> bool:
    """Return whether a table's header, or its file's ending, says that it lists spikes."""
    if _is_from_brian(table) or (_is_from_nest_2(table) and len(table.columns) == 2):
        return True
    named = address_columns(table)
    rest = [c for c in table.columns if c not in named and not is_counter(c)]
    if {column.name for column in rest} == {"time_step", "time_offset"}:
        raise InputError(
            f"{table.source} gives NEST's spike times in steps; record with time_in_steps=False."
        )
    return len(rest) == 1 and any(NEURON.fullmatch(column.name) for column in named)


def _is_from_brian(table: Table) -> bool:
    """Brian's monitors call the neuron i and the time t. Even times would make i a current."""
    columns = {column.name: column for column in table.columns if not is_counter(column)}
    if set(columns) - {"count"} != {"i", "t"} or not columns["i"].is_whole:
        return False
    gaps = np.diff(columns["t"].values)
    return len(gaps) > 0 and bool(np.std(gaps) > 0.3 * abs(np.mean(gaps)))


def _is_from_nest_2(table: Table) -> bool:
    return Path(table.source).suffix.lower() == ".gdf"


def spike_recording(table: Table, options: ReadOptions) -> tuple[Recording, str]:
    """Return the rates of the neurons in a spike list, and which columns and units were used."""
    if not options.states_input:
        raise InputError(
            f"{table.source} lists spikes, so pass --stimulus, --step-at or --impulses-at."
        )
    clock, keys = _time_and_address(table, options.time)
    unit = options.time_unit
    if _is_from_nest_2(table) and not (unit or clock.unit):
        unit = "ms"
        warn(
            f"the times in {table.source} are taken to be in ms, as NEST writes them; in seconds "
            "they would be 1000 times as long. --time-unit gives another unit."
        )
    factor, unit_text = find_unit(table, clock, unit)
    times = clock.values * factor
    names, neurons = addresses(keys)
    kept = (neurons >= 0) & options.in_window(times)
    if options.outputs:
        wanted = [str(key).lower() for key in options.outputs]
        kept &= np.isin(neurons, np.flatnonzero(np.isin(np.char.lower(names), wanted)))
    times, neurons = times[kept], neurons[kept]
    excitation, what = stated_input(options, table.source, times.max(initial=0))
    if len(times) < MIN_SAMPLES or excitation.times[0] >= times.max():
        raise InputError(
            f"{table.source} has too few spikes after the input starts; check the times."
        )
    centres, rates, firing = binned_rates(
        times, neurons, times.min(), max(excitation.times[0], times.min())
    )
    ids = np.char.add(names[firing], f" ({table.run})" if table.run else "")
    recording = Recording(
        Path(table.source).name,
        ids,
        centres,
        rates,
        excitation,
        from_spikes=True,
        assumes_seconds=not (unit or clock.unit),
    )
    return recording, (
        f"{table.source}: spike times in column {clock.label} in {unit_text}, neurons in column "
        f"{labels(keys)}; {what}; {len(times)} spikes of {len(ids)} neurons."
    )


def _time_and_address(table: Table, time: str | int | None) -> tuple[Column, list[Column]]:
    """Return the column of times, and all those that could tell two neurons apart."""
    named = address_columns(table)
    others = [column for column in table.columns if column not in named]
    if time is not None:
        clocks = [table.find(time)]
    else:
        # With no header to go by, times are the column that is not all whole numbers.
        unnamed = others if named or table.texts else [c for c in others if not c.is_whole]
        clocks = [c for c in others if is_named_time(c)] or unnamed

    def could_be_address(column: Column) -> bool:
        if column.words is not None:
            return len(set(column.words)) <= len(column.words) / 2
        return column.is_whole and len(np.unique(column.values)) <= len(column.values) / 2

    columns = sorted((*table.columns, *table.texts), key=lambda column: column.position)
    keys = [c for c in columns if c not in clocks and (c in named or could_be_address(c))]
    if len(clocks) != 1 or not keys:
        remedy = "; name the first with --time" if len(columns) > 1 and time is None else ""
        raise InputError(
            f"{table.source} has the columns {labels(columns)}, but a spike list has one of "
            f"times, and one or more with the neuron's address{remedy}."
        )
    return clocks[0], keys


def binned_rates(
    times: Array, neurons: Array, start: float, anchor: float
) -> tuple[Array, Array, Array]:
    """Return bin centres, rates (bins, neurons) in Hz, and the neurons that fire.

    One bin edge is at `anchor`. Counts are interpolated between spikes, so a regular neuron gives a
    smooth rate even in bins of two intervals. Before a neuron's first spike and after its last, the
    rate is unknown.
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
    return edges[:-1] + width / 2, np.diff(counts).T / width, ids
