"""Frequency responses: Bode tables and AC analyses."""

import re
from pathlib import Path

import numpy as np

from calib.base.errors import InputError
from calib.base.progress import warn
from calib.model.measurements import FrequencyResponse
from calib.readers.complex_columns import complex_table, frequencies_of, is_angular, part_of
from calib.readers.headers import is_input_name, split_probe
from calib.readers.read_options import MIN_SAMPLES, ReadOptions
from calib.readers.synapse_ids import synapse_ids
from calib.readers.table import Column, Table
from calib.readers.timebase import is_named_time
from calib.readers.units import parse_unit

_FREQUENCY = re.compile(
    r"f|freq\.?|freq(s|_\w+|\d+)|fr[eé]quen(cy|cies|z|ce)\w*|omega|hz", re.IGNORECASE
)


def is_frequency_column(column: Column) -> bool:
    """Return whether a column's header says that it holds the frequencies of a sweep."""
    return bool(_FREQUENCY.fullmatch(column.name))


def frequency_axis(table: Table, options: ReadOptions) -> Column | None:
    """Return the column of frequencies, if the table is a frequency response."""
    if clock := table.columns[0].clock:
        has_hertz = (parse_unit(clock.unit) or ("",))[0] == "Hz"
        has_phase = any(part_of(column) in ("phase", "imag") for column in table.columns)
        return clock if has_hertz or has_phase else None
    if options.dt is not None or options.time is not None:
        return None
    axis = next(filter(is_frequency_column, table.columns), None)
    clock = next(filter(is_named_time, table.columns), None)
    if axis is None or clock is None:
        return axis
    # Beside a time, a frequency is a signal, unless it is swept and the time is the output's lag.
    # A clock starts from zero, or has even steps.
    hertz, times = (x.values[~np.isnan(x.values)] for x in (axis, clock))
    if min(len(hertz), len(times)) < MIN_SAMPLES:
        return None
    is_swept = abs(np.sign(np.diff(hertz)).sum()) == len(hertz) - 1
    is_a_lag = times.all() and np.ptp(np.diff(times)) > 0.1 * np.abs(np.diff(times)).mean()
    return axis if is_swept and is_a_lag else None


def to_frequency_response(
    table: Table, axis: Column, options: ReadOptions
) -> tuple[FrequencyResponse, str]:
    """Return the responses, and a sentence that says which columns and units were used."""
    if options.states_input:
        raise InputError(f"{table.source} is a frequency response, which takes no stimulus.")
    found, lacks_phase, how = complex_table(table, axis)
    signals = list(found.columns)
    named = [signal for signal in signals if is_input_name(signal.name)]
    voltages = [signal for signal in named if split_probe(signal.name)[0] != "i"]
    drive = next(iter(voltages + named), None) if len(signals) > len(named) else None
    # An analyser gives each channel's phase against the first, which so has none of its own.
    if drive is None and len(lacks_phase) == 1 < len(signals):
        drive = lacks_phase[0]
    drive = drive if options.input is None else found.find(options.input)
    outputs = [found.find(key) for key in options.outputs] or [
        signal for signal in signals if signal is not drive and not (drive and signal in named)
    ]
    if not outputs:
        raise InputError(f"{table.source} has no response beside its input.")
    has_phase = not any(signal in lacks_phase for signal in outputs)
    with np.errstate(all="ignore"):
        reference = 1 if drive is None else drive.values
        responses = np.column_stack([signal.values / reference for signal in outputs])
    responses[~np.isfinite(responses)] = np.nan

    hertz = frequencies_of(axis)
    rows = np.flatnonzero((hertz >= 0) & options.in_window(hertz))
    rows = rows[np.argsort(hertz[rows], kind="stable")]
    if len(np.unique(hertz[rows])) < MIN_SAMPLES:
        where = " in the window, which is in Hz here" if options.window else ""
        raise InputError(f"{table.source} has fewer than {MIN_SAMPLES} frequencies{where}.")
    if not has_phase:
        warn(f"{table.source} has no phase, so a delay and the sign of the gain cannot be seen.")
    ids = synapse_ids(table, outputs, len(signals))
    unit = "rad/s" if is_angular(axis) else axis.unit or "Hz (assumed)"
    over = "" if drive is None else f", over the input {drive.name}"
    used = (
        f"{table.source}: frequency column {axis.label} in {unit}; {how}{over}; {len(rows)} lines."
    )
    source, is_named = Path(table.source).name, all(output.is_named for output in outputs)
    return FrequencyResponse(source, ids, hertz[rows], responses[rows], has_phase, is_named), used
