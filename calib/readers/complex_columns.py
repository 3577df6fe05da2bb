"""Joining the columns of a frequency response into complex signals."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.readers.headers import is_input_name
from calib.readers.table import Column, Table, labels
from calib.readers.timebase import is_counter, is_named_time
from calib.readers.units import si_factor

_DEGREES = re.compile(r"deg(rees?)?\.?|grad|.?[\u00b0\u00ba\ufffd]", re.IGNORECASE)
_RADIANS = re.compile(r"rad(ians?)?", re.IGNORECASE)
# The words by which a header says which part of a complex number it holds.
_PART_WORDS = {
    "phase": "phasedeg|phaserad|phase|c?ph|angle|arg|phi|[\u03c6\u03d5]|deg|degrees|rad|vp|ip",
    "real": "real|re|vr|ir",
    "imag": "imag|imaginary|im|vi|ii",
    "dB": "db|db20|dbv|vdb|idb",
    "magnitude": "magnitude|mag|amplitude|amp|gain|abs|ratio|vm",
}
# A word ends there, or where a label is joined to it, as in "phaseA" or "mag2".
_WORD_END = r"(?:(?![^\W_])|(?-i:(?<=[a-z]{3})(?=[A-Z\d])))"
_PARTS = {
    part: re.compile(rf"(?<![^\W_])({words}){_WORD_END}", re.IGNORECASE)
    for part, words in _PART_WORDS.items()
}
_ANY_PART = re.compile("|".join(pattern.pattern for pattern in _PARTS.values()), re.IGNORECASE)


def part_of(column: Column) -> str:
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


def complex_table(table: Table, axis: Column) -> tuple[Table, list[Column], str]:
    """Return a complex column for each signal, those that have no phase, and how they were read."""
    columns = _with_parts_named(
        [
            _as_phase(column, axis) if is_named_time(column) else column
            for column in table.columns
            if not is_counter(column) and not np.array_equal(column.values, axis.values)
        ],
        axis,
    )
    if not columns:
        words = [f', and "{x.words[0]}" is no number' for x in table.texts if x.words is not None]
        raise InputError(f"{table.source} has frequencies, but no response{''.join(words[:1])}.")
    if any(c.clock and not np.array_equal(c.clock.values, axis.values) for c in columns):
        raise InputError(f"the traces in {table.source} have different frequencies; split it.")
    firsts = [column for column in columns if part_of(column) not in ("phase", "imag")]
    seconds = [column for column in columns if column not in firsts]
    by_name = {_signal_name(column): column for column in seconds}
    names = list(map(_signal_name, firsts))
    pairs: list[tuple[Column, Column | None]] = []
    if len(by_name) == len(seconds) and all(name in by_name for name in names):
        pairs = [(column, by_name[name]) for column, name in zip(firsts, names)]
    elif len(firsts) == len(seconds):
        pairs = list(zip(firsts, seconds))
    elif all(map(part_of, firsts)) and (not seconds or _are_channels(names, list(by_name))):
        pairs = [(column, by_name.get(name)) for column, name in zip(firsts, names)]
    elif len(seconds) == 1:  # The other columns are the amplitude that was played, or the like.
        gains = [c for c in firsts if part_of(c) == "dB" or "gain" in c.name.lower()]
        outputs = [c for c in firsts if not is_input_name(_signal_name(c))]
        if len(gains) == 1:
            pairs = [(gains[0], seconds[0])]
        elif len(outputs) == 1:  # The phase is that of the output, against the input.
            pairs = [(c, seconds[0] if c in outputs else None) for c in firsts]
    if not pairs:
        raise InputError(
            f"{table.source} is a frequency response, but its columns {labels(columns)} do not "
            'pair up; head them "magnitude" or "dB" and "phase", or "real" and "imag".'
        )
    read = [_magnitude(a) if b is None else _combined(a, b) for a, b in pairs]
    signals = [
        replace(column, name=_signal_name(column), values=values.astype(complex), unit="")
        for (column, _), (values, _) in zip(pairs, read)
    ]
    lacks_phase = [signal for signal, (_, second) in zip(signals, pairs) if second is None]
    return replace(table, columns=tuple(signals)), lacks_phase, read[-1][1]


def frequencies_of(axis: Column) -> Array:
    """Return a sweep's frequencies, which may be stated in radians a second."""
    return axis.values / (2 * np.pi) if is_angular(axis) else axis.si


def is_angular(axis: Column) -> bool:
    """Return whether a sweep's frequencies are in radians a second."""
    return axis.unit.startswith("rad") or (axis.name.lower() == "omega" and not axis.unit)


def _as_phase(lag: Column, axis: Column) -> Column:
    """Return the time by which the output follows the input, as read off a scope, as a phase."""
    cycles = frequencies_of(axis) * np.abs(lag.si)
    if not lag.unit or np.nanmax(cycles, initial=0) > 1:
        raise InputError(
            f"column {lag.label} of a frequency response is no lag that can be read: it needs a "
            "unit, and must be under a period. If it is a time stamp, remove it."
        )
    return replace(lag, name="phase", unit="rad", values=-2 * np.pi * cycles)


def _are_channels(with_magnitude: list[str], with_phase: list[str]) -> bool:
    """Return whether each signal is named, and all but one, the reference, have a phase."""
    names = set(with_magnitude) - {""}
    return set(with_phase) < names and len(names) == len(with_magnitude) == len(with_phase) + 1


def _with_parts_named(columns: list[Column], axis: Column) -> list[Column]:
    """ngspice heads the real and the imaginary part alike, and those of the frequency too."""
    named = []
    for header, alike in groupby(columns, key=lambda column: column.header):
        group = list(alike)
        if header == axis.header and not any(column.values.any() for column in group):
            continue
        if len(group) == 2 and header and not part_of(group[0]):
            group = [
                replace(x, name=f"{x.name} {part}") for x, part in zip(group, ("real", "imag"))
            ]
        named += group
    return named


def _magnitude(column: Column) -> tuple[Array, str]:
    """Return the magnitudes, and how they were read. Negative ones can only be in decibels."""
    if part_of(column) == "dB" or (column.values < 0).any():
        return 10 ** (np.minimum(column.values, 1000) / 20), "magnitude in dB"
    return column.si, "linear magnitude"


def _combined(first: Column, second: Column) -> tuple[Array, str]:
    """Return the complex values in two columns, and how they were read."""
    if part_of(second) == "imag":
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
