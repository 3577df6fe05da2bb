"""Frequency responses: Bode tables and AC analyses."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import warn
from calib.identify.measurements import FrequencyResponse
from calib.readers.headers import is_input_name, split_probe
from calib.readers.read_options import MIN_SAMPLES, ReadOptions
from calib.readers.synapse_ids import synapse_ids
from calib.readers.table import Column, Table, labels
from calib.readers.timebase import is_counter, is_named_time
from calib.readers.units import parse_unit, si_factor

_FREQUENCY = re.compile(r"f|freq\.?|frequen(cy|cies|z)|fr[eé]quence|omega|hz", re.IGNORECASE)
_DEGREES = re.compile(r"deg(rees?)?\.?|grad|.?[\u00b0\u00ba\ufffd]", re.IGNORECASE)
_RADIANS = re.compile(r"rad(ians?)?", re.IGNORECASE)
# The words by which a header says which part of a complex number it holds.
_PART_WORDS = {
    "phase": "phase|phasedeg|phaserad|ph|angle|arg|deg|degrees|rad|vp|ip",
    "real": "real|re|vr|ir",
    "imag": "imag|imaginary|im|vi|ii",
    "dB": "db|db20|dbv|vdb|idb",
    "magnitude": "magnitude|mag|amplitude|amp|gain|abs|ratio|vm",
}
_PARTS = {
    part: re.compile(rf"(?<![^\W_])({words})(?![^\W_])", re.IGNORECASE)
    for part, words in _PART_WORDS.items()
}
_ANY_PART = re.compile("|".join(pattern.pattern for pattern in _PARTS.values()), re.IGNORECASE)


def is_frequency_column(column: Column) -> bool:
    """Return whether a column's header says that it holds the frequencies of a sweep."""
    return bool(_FREQUENCY.fullmatch(column.name))


def frequency_axis(table: Table, options: ReadOptions) -> Column | None:
    """Return the column of frequencies, if the table is a frequency response."""
    if clock := table.columns[0].clock:
        in_hertz = (parse_unit(clock.unit) or ("",))[0] == "Hz"
        has_phase = any(_part(column) in ("phase", "imag") for column in table.columns)
        return clock if in_hertz or has_phase else None
    if options.dt is not None or options.time is not None or any(map(is_named_time, table.columns)):
        return None
    return next(filter(is_frequency_column, table.columns), None)


def to_frequency_response(
    table: Table, axis: Column, options: ReadOptions
) -> tuple[FrequencyResponse, str]:
    """Return the responses, and a sentence that says which columns and units were used."""
    if options.states_input:
        raise InputError(f"{table.source} is a frequency response, which takes no stimulus.")
    signals, has_phase, how = _complex_signals(table, axis)
    found = replace(table, columns=tuple(signals))
    named = [signal for signal in signals if is_input_name(signal.name)]
    voltages = [signal for signal in named if split_probe(signal.name)[0] != "i"]
    drive = next(iter(voltages + named), None) if len(signals) > len(named) else None
    drive = drive if options.input is None else found.find(options.input)
    outputs = [found.find(key) for key in options.outputs] or [
        signal for signal in signals if signal is not drive and not (drive and signal in named)
    ]
    if not outputs:
        raise InputError(f"{table.source} has no response beside its input.")
    with np.errstate(all="ignore"):
        reference = 1 if drive is None else drive.values
        responses = np.column_stack([signal.values / reference for signal in outputs])
    responses[~np.isfinite(responses)] = np.nan

    is_angular = axis.unit.startswith("rad") or (axis.name.lower() == "omega" and not axis.unit)
    hertz = axis.values / (2 * np.pi) if is_angular else axis.si
    rows = np.flatnonzero((hertz >= 0) & options.in_window(hertz))
    rows = rows[np.argsort(hertz[rows], kind="stable")]
    if len(np.unique(hertz[rows])) < MIN_SAMPLES:
        where = " in the window, which is in Hz here" if options.window else ""
        raise InputError(f"{table.source} has fewer than {MIN_SAMPLES} frequencies{where}.")
    if not has_phase:
        warn(f"{table.source} has no phase, so a delay and the sign of the gain cannot be seen.")
    ids = synapse_ids(table, outputs, len(signals))
    unit = "rad/s" if is_angular else axis.unit or "Hz (assumed)"
    over = "" if drive is None else f", over the input {drive.name}"
    used = (
        f"{table.source}: frequency column {axis.label} in {unit}; {how}{over}; {len(rows)} lines."
    )
    source, is_named = Path(table.source).name, all(output.is_named for output in outputs)
    return FrequencyResponse(source, ids, hertz[rows], responses[rows], has_phase, is_named), used


def _part(column: Column) -> str:
    """Return which part of a complex number a column holds; "" if its header does not say."""
    if _DEGREES.fullmatch(column.unit) or _RADIANS.fullmatch(column.unit):
        return "phase"
    # What stands in brackets is a node, and a node may be called "vp".
    words = re.sub(r"\(.*\)", " ", column.name) + " " + column.unit
    return next((part for part, pattern in _PARTS.items() if pattern.search(words)), "")


def _signal_name(column: Column) -> str:
    """Return a column's name without the words that say which part it holds."""
    before, bracket, rest = column.name.partition("(")
    node, closing, after = rest.rpartition(")")
    if bracket and not after.strip() and _ANY_PART.fullmatch(before):  # As in "vdb(out)".
        return node
    name = _ANY_PART.sub("", before) + bracket + node + closing + _ANY_PART.sub("", after)
    return name.strip(" _-:")


def _complex_signals(table: Table, axis: Column) -> tuple[list[Column], bool, str]:
    """Return a complex column for each signal, whether all have a phase, and how they were read."""
    columns = [
        column
        for column in table.columns
        if not is_counter(column) and not np.array_equal(column.values, axis.values)
    ]
    if any(c.clock and not np.array_equal(c.clock.values, axis.values) for c in columns):
        raise InputError(f"the traces in {table.source} have different frequencies; split it.")
    firsts = [column for column in columns if _part(column) not in ("phase", "imag")]
    seconds = [column for column in columns if column not in firsts]
    by_name = {_signal_name(column): column for column in seconds}
    if len(by_name) == len(seconds) and all(name in by_name for name in map(_signal_name, firsts)):
        pairs = [(column, by_name[_signal_name(column)]) for column in firsts]
    elif len(firsts) == len(seconds):
        pairs = list(zip(firsts, seconds))
    elif len(seconds) == 1:  # The other columns are the amplitude that was played, or the like.
        pairs = [(c, seconds[0]) for c in firsts if _part(c) == "dB" or "gain" in c.name.lower()][
            :1
        ]
    else:
        pairs = []
    if not firsts or (seconds and not pairs) or (not seconds and not all(map(_part, firsts))):
        raise InputError(
            f"{table.source} is a frequency response, but its columns {labels(columns)} do not "
            'pair up; head them "magnitude" or "dB" and "phase", or "real" and "imag".'
        )
    read = [_combined(*pair) for pair in pairs] or [_magnitude(column) for column in firsts]
    named = [first for first, _ in pairs] or firsts
    signals = [
        replace(column, name=_signal_name(column), values=values.astype(complex), unit="")
        for column, (values, _) in zip(named, read)
    ]
    return signals, bool(pairs), read[0][1]


def _magnitude(column: Column) -> tuple[Array, str]:
    """Return the magnitudes, and how they were read. Negative ones can only be in decibels."""
    if _part(column) == "dB" or (column.values < 0).any():
        return 10 ** (np.minimum(column.values, 1000) / 20), "magnitude in dB"
    return column.si, "linear magnitude"


def _combined(first: Column, second: Column) -> tuple[Array, str]:
    """Return the complex values in two columns, and how they were read."""
    if _part(second) == "imag":
        return (first.values + 1j * second.values) * si_factor(
            first.unit
        ), "real and imaginary parts"
    magnitude, how = _magnitude(first)
    words = [second.unit, *re.findall(r"deg|rad", second.name.partition("(")[0].lower())]
    if any(map(_DEGREES.fullmatch, words)) or any(map(_RADIANS.fullmatch, words)):
        in_degrees, note = any(map(_DEGREES.fullmatch, words)), ""
    else:
        # Past its corner a lowpass lags by more than 45 degrees, and four poles by under 7 radians.
        in_degrees, note = bool((np.abs(second.values) > 20).any()), " (assumed)"
    phase = np.radians(second.values) if in_degrees else second.values
    return magnitude * np.exp(1j * phase), f"{how}, phase in {'deg' if in_degrees else 'rad'}{note}"
