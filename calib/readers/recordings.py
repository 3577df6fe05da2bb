"""From a bench file to recordings: which column is what."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.identify.recordings.input_readings import switches
from calib.model.measurements import BenchResponse, Excitation, Recording
from calib.readers.complex_columns import complex_table
from calib.readers.excitations import sampled_input, stated_input
from calib.readers.formats.choice import read_tables
from calib.readers.frequency_table import frequency_axis, to_frequency_response
from calib.readers.headers import is_input_name, split_probe
from calib.readers.own_clocks import with_own_clocks
from calib.readers.read_options import MIN_SAMPLES, ReadOptions
from calib.readers.runs import split_runs
from calib.readers.spike_lists import is_spike_list, spike_recording
from calib.readers.synapse_ids import synapse_ids
from calib.readers.table import Column, Table, labels
from calib.readers.timebase import find_time, is_counter


class FileContent(NamedTuple):
    """What one file holds, and a sentence that says which columns and units were used."""

    responses: list[BenchResponse]
    used: str


def read_responses(path: PathLike, options: ReadOptions) -> FileContent:
    """Return the recordings or frequency responses in a file: one for each run and time axis."""
    responses: list[BenchResponse] = []
    sentences = []
    for table in read_tables(path, options.decimal, options.sheet):
        if options.spikes or is_spike_list(table):
            recording, used = spike_recording(table, options)
            responses.append(recording)
            sentences.append(used)
            continue
        table = with_own_clocks(table, time_is_stated=options.time is not None)
        for run in _chosen(split_runs(table, has_time_column=options.dt is None), options):
            content = _read_run(*run)
            responses += content.responses
            sentences.append(content.used)
    runs = f" This is the first of {len(sentences)} runs." if len(sentences) > 1 else ""
    return FileContent(responses, sentences[0] + runs)


def _chosen(runs: list[Table], options: ReadOptions) -> list[tuple[Table, ReadOptions]]:
    """Return the runs to read. `--output` may name neurons of a long table, or a run's column."""
    wanted = {str(key).casefold() for key in options.outputs}
    if len(runs) == 1 or not wanted:
        return [(run, options) for run in runs]
    neurons = [run for run in runs if run.neuron.casefold() in wanted]
    if len(neurons) == len(wanted):
        return [(run, replace(options, outputs=())) for run in neurons]
    chosen = [
        (run, replace(options, outputs=keys))
        for run in runs
        if (keys := tuple(key for key in options.outputs if _has(run, key, options)))
    ]
    for key in set(options.outputs).difference(*(own.outputs for _, own in chosen)):
        _read_run(runs[0], replace(options, outputs=(key,)))  # Says which columns there are.
    return chosen


def _has(run: Table, key: str | int, options: ReadOptions) -> bool:
    axis = frequency_axis(run, options)
    return (run if axis is None else complex_table(run, axis)[0]).has(key)


def _read_run(table: Table, options: ReadOptions) -> FileContent:
    if (axis := frequency_axis(table, options)) is not None:
        response, used = to_frequency_response(table, axis, options)
        return FileContent([response], used)
    if table.columns[0].clock is None:
        recording, used = to_recording(table, options)
        return FileContent([recording], used)

    # Each signal has its own times.
    drive, outputs = _input_and_outputs(table, None, options)
    sampled = None
    if drive is not None:
        times, _ = _own_times(table, drive, options)
        sampled = sampled_input(times, drive, table.source, options.input_shape, _in_order(times))
    ids = synapse_ids(table, outputs, len(table.columns))
    read = [
        _recording(table, options, _own_times(table, output, options), drive, sampled, [output])
        for output in outputs
    ]
    responses = [replace(one, ids=ids[i : i + 1]) for i, (one, _) in enumerate(read)]
    others = f" {len(outputs) - 1} more outputs have their own times." if len(outputs) > 1 else ""
    return FileContent(list(responses), read[0][1] + others)


def _own_times(table: Table, signal: Column, options: ReadOptions) -> tuple[Array, Column | None]:
    clock = signal.clock or signal
    alone = replace(table, columns=(clock,))
    return find_time(alone, clock.position, options.dt, options.time_unit)


def to_recording(table: Table, options: ReadOptions) -> tuple[Recording, str]:
    """Return the recording in a table with one time axis, and which columns and units it used."""
    times, clock = find_time(table, options.time, options.dt, options.time_unit)
    drive, outputs = _input_and_outputs(table, clock, options)
    sampled = None
    if drive is not None:
        sampled = sampled_input(times, drive, table.source, options.input_shape, _in_order(times))
    return _recording(table, options, (times, clock), drive, sampled, outputs)


def _in_order(times: Array) -> Array:
    """Return the rows that have a time, from the earliest."""
    rows = np.flatnonzero(~np.isnan(times))
    return rows[np.argsort(times[rows], kind="stable")]


def _recording(
    table: Table,
    options: ReadOptions,
    axis: tuple[Array, Column | None],
    drive: Column | None,
    sampled: Excitation | None,
    outputs: list[Column],
) -> tuple[Recording, str]:
    times, clock = axis
    in_order = _in_order(times)
    rows = in_order[options.in_window(times[in_order])]
    if len(rows) < MIN_SAMPLES:
        raise InputError(
            f"{table.source} has {len(rows)} samples{' in the window' if options.window else ''}, "
            f"fewer than {MIN_SAMPLES}; "
            f"its time runs from {times[in_order[0]]:g} to {times[in_order[-1]]:g} s."
        )
    if drive is not None and sampled is not None:
        excitation, input_text = sampled, f"input column {_with_unit(drive)}"
    else:
        excitation, input_text = stated_input(options, table.source, times[rows[-1]])
    if excitation.times[0] >= times[rows[-1]]:
        raise InputError(
            f"the input of {table.source} starts at {excitation.times[0]:g} s, "
            f"after the last sample used ({times[rows[-1]]:g} s); times are in seconds."
        )
    is_timed = clock is not None and options.dt is None
    recording = Recording(
        source=Path(table.source).name,
        ids=synapse_ids(table, outputs, len(table.columns) - 1),
        times=times[rows],
        outputs=np.column_stack([column.si[rows] for column in outputs]),
        excitation=excitation,
        has_own_ids=all(column.is_named for column in outputs),
        assumes_seconds=clock is not None and is_timed and not (options.time_unit or clock.unit),
    )
    if clock is not None and is_timed:
        unit = options.time_unit or clock.unit or "s (assumed)"
        time_text = f"time column {clock.label} in {unit}"
    else:
        time_text = f"a sample every {times[1] - times[0]:g} s"
    output_text = ", ".join(map(_with_unit, outputs[:6])) + (", ..." if len(outputs) > 6 else "")
    used = f"{table.source}: {time_text}; {input_text}; output {output_text}; {len(rows)} samples."
    return recording, used


def _input_and_outputs(
    table: Table, clock: Column | None, options: ReadOptions
) -> tuple[Column | None, list[Column]]:
    """Return the input's column, unless the input is stated apart, and those of the outputs."""

    def repeats_the_time(column: Column) -> bool:
        return clock is not None and (
            column is clock or np.array_equal(column.values, clock.values, equal_nan=True)
        )

    signals = [c for c in table.columns if not is_counter(c) and not repeats_the_time(c)]
    outputs = [table.find(key) for key in options.outputs]
    drive = None
    if options.input is not None:
        drive = table.find(options.input)
    elif not options.states_input:
        drive = _find_input(table.source, [c for c in signals if c not in outputs], len(signals))
    outputs = outputs or [c for c in signals if c is not drive and not is_input_name(c.name)]
    if not outputs and drive is None and len(signals) == 1:  # "U" is also the usual voltage.
        outputs = signals
    if not outputs:
        raise InputError(
            f"{table.source} has no output among {labels(table.columns)}; pass --output."
        )
    uses_clock = clock is not None and options.dt is None
    if drive in outputs or (uses_clock and clock in (drive, *outputs)):
        raise InputError(f"one column of {table.source} is used twice; check --input and --output.")
    return drive, outputs


def _with_unit(column: Column) -> str:
    return column.label + (f" in {column.unit}" if column.unit else "")


def _find_input(source: str, candidates: list[Column], signals: int) -> Column:
    found = [column for column in candidates if is_input_name(column.name)]
    # A simulator saves both a source's voltage, V(in), and the current through it, I(Vin).
    of_sources = [c for c in found if re.fullmatch(r"i v.*", " ".join(split_probe(c.name)), re.I)]
    if len(of_sources) < len(found):
        found = [column for column in found if column not in of_sources]
    found = found or [column for column in candidates if switches(column.values)]
    if len(found) == 1 and signals > 1:
        return found[0]
    if signals == 1 and candidates:
        raise InputError(
            f"{source} has only one signal, {labels(candidates)}. If that is the input, the output "
            "is missing; if it is the output, pass --stimulus FILE, --step-at T or --impulses-at T."
        )
    listed = f" among {labels(found or candidates)}" if candidates else ""
    raise InputError(
        f"cannot tell the input of {source}{listed}; name it with --input COL or, if it was not "
        "recorded, pass --stimulus FILE, --step-at T or --impulses-at T,T..."
    )
