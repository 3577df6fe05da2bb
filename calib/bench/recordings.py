"""From a bench table to a recording: which column is what."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.bench.spike_lists import binned_rates, is_spike_list, read_spikes
from calib.bench.table import Column, Table, labels
from calib.bench.timebase import find_time, is_counter
from calib.identify.measurements import Excitation, Recording

MIN_SAMPLES = 8
_INPUT = re.compile(
    r"(v_?|i_?)?in|u|input.*|stim.*|dac\d*|source|drive|command|excitation|awg|eingang.*|entr[eé]e",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Reading:
    """How to read a bench file; whatever is None is worked out. A column is a name or a
    position.
    """

    time: str | int | None = None
    input: str | int | None = None
    outputs: tuple[str | int, ...] = ()
    dt: float | None = None
    time_unit: str | None = None
    window: tuple[float, float] | None = None
    step_at: float | None = None
    impulses_at: tuple[float, ...] = ()
    stimulus: Table | None = None
    spikes: bool = False

    def __post_init__(self) -> None:
        stated = (self.input, self.step_at, self.impulses_at or None, self.stimulus)
        if sum(way is not None for way in stated) > 1:
            raise InputError("give only one of --input, --stimulus, --step-at and --impulses-at.")
        for time in (self.step_at or 0, *self.impulses_at, *(self.window or ())):
            require_range("a time", time, -1e12, 1e12)
        if self.window is not None and (len(self.window) != 2 or self.window[0] >= self.window[1]):
            raise InputError("the window must be two times, T0,T1, with T0 before T1.")

    @property
    def states_input(self) -> bool:
        """Whether the input is given apart from the recording."""
        return self.step_at is not None or bool(self.impulses_at) or self.stimulus is not None


def to_recording(table: Table, reading: Reading) -> tuple[Recording, str]:
    """Return the recording in `table`, and a sentence that says which columns and units it used."""
    if reading.spikes or is_spike_list(table):
        return _from_spikes(table, reading)
    times, clock = find_time(table, reading.time, reading.dt, reading.time_unit)
    outputs = [table.find(key) for key in reading.outputs]
    rest = [
        column
        for column in table.columns
        if column is not clock
        and not is_counter(column)
        and not (clock and np.array_equal(column.values, clock.values))
    ]
    drive = None
    if reading.input is not None:
        drive = table.find(reading.input)
    elif not reading.states_input:
        drive = _find_input(table.source, [c for c in rest if c not in outputs], len(rest))
    outputs = outputs or [c for c in rest if c is not drive and not _INPUT.fullmatch(c.name)]
    if not outputs:
        raise InputError(
            f"{table.source} has no output among {labels(table.columns)}; pass --output."
        )
    if drive in outputs or (clock in [drive, *outputs] and clock and reading.dt is None):
        raise InputError(f"one column of {table.source} is used twice; check --input and --output.")
    known = np.flatnonzero(~np.isnan(times))
    known = known[np.argsort(times[known], kind="stable")]
    start, end = reading.window or (-np.inf, np.inf)
    rows = known[(times[known] >= start) & (times[known] <= end)]
    if len(rows) < MIN_SAMPLES:
        raise InputError(
            f"{table.source} has {len(rows)} samples{' in the window' if reading.window else ''}, "
            f"fewer than {MIN_SAMPLES}; its time runs from {times[known[0]]:g} to "
            f"{times[known[-1]]:g} s."
        )
    if drive is not None:
        excitation = _recorded(times[known], drive.si[known], drive, table.source)
        what = f"input column {_with_unit(drive)}"
    else:
        excitation, what = _stated(reading)
    if excitation.times[0] >= times[rows[-1]]:
        raise InputError(
            f"the input of {table.source} starts at {excitation.times[0]:g} s, after the last "
            f"sample "
            f"used ({times[rows[-1]]:g} s); times are in seconds."
        )
    values = np.column_stack([column.si[rows] for column in outputs])
    recording = Recording(
        Path(table.source).name, _ids(table, outputs), times[rows], values, excitation
    )
    if clock is None or reading.dt is not None:
        when = f"a sample every {times[1] - times[0]:g} s"
    else:
        when = f"time column {clock.label} in {reading.time_unit or clock.unit or 's (assumed)'}"
    shown = ", ".join(map(_with_unit, outputs[:6])) + (", ..." if len(outputs) > 6 else "")
    return recording, f"{table.source}: {when}; {what}; output {shown}; {len(rows)} samples."


def _from_spikes(table: Table, reading: Reading) -> tuple[Recording, str]:
    if not reading.states_input:
        raise InputError(
            f"{table.source} lists spikes, so pass --stimulus, --step-at or --impulses-at."
        )
    times, neurons, used = read_spikes(table, reading.time, reading.time_unit)
    excitation, what = _stated(reading)
    start, end = reading.window or (-np.inf, np.inf)
    kept = (times >= start) & (times <= end)
    if reading.outputs:
        kept &= np.isin(neurons.astype(str), list(map(str, reading.outputs)))
    if kept.sum() < MIN_SAMPLES or excitation.times[0] >= times[kept].max():
        raise InputError(
            f"{table.source} has too few spikes after the input starts; check the times."
        )
    first = times[kept].min()
    centres, rates, ids = binned_rates(
        times[kept], neurons[kept], first, max(excitation.times[0], first)
    )
    recording = Recording(
        Path(table.source).name, ids, centres, rates, excitation, from_spikes=True
    )
    return recording, f"{table.source}: {used}; {what}; {kept.sum()} spikes of {len(ids)} neurons."


def _with_unit(column: Column) -> str:
    return column.label + (f" in {column.unit}" if column.unit else "")


def _ids(table: Table, outputs: list[Column]) -> Array:
    """A column's header names its synapse; a file with one response is named by the file."""
    stem = Path(table.source).stem
    if len(table.columns) <= 3 and len(outputs) == 1:
        return np.array([stem])
    ids = [column.name or f"{stem}:{column.position}" for column in outputs]
    if len(set(ids)) < len(ids):
        ids = [f"{name}:{column.position}" for name, column in zip(ids, outputs)]
    return np.array(ids)


def _find_input(source: str, candidates: list[Column], signals: int) -> Column:
    named = [column for column in candidates if _INPUT.fullmatch(column.name)]
    found = named or [column for column in candidates if _switches(column.values)]
    if len(found) == 1 and signals > 1:
        return found[0]
    listed = f" among {labels(found or candidates)}" if candidates else ""
    raise InputError(
        f"cannot tell the input of {source}{listed}; name it with --input COL or, if it was not "
        "recorded, pass --stimulus FILE, --step-at T or --impulses-at T,T..."
    )


def _switches(values: Array) -> bool:
    """Return whether a signal jumps between levels that it then holds, as no lowpass
    output does.
    """
    values = values[~np.isnan(values)]
    if len(values) < MIN_SAMPLES or np.ptp(values) == 0:
        return False
    # The median of three removes glitches and keeps edges.
    steady = np.median([values[:-2], values[1:-1], values[2:]], 0)
    jumps = np.abs(np.diff(steady))
    large = jumps > max(10 * np.median(np.abs(np.diff(values))), 0.02 * np.ptp(steady))
    alone = large[1:] & large[:-1]
    return bool(jumps.max() > 0.5 * np.ptp(steady) > 0 and alone.sum() < 0.1 * large.sum())


def _recorded(times: Array, levels: Array, column: Column, source: str) -> Excitation:
    times, levels = times[~np.isnan(levels)], levels[~np.isnan(levels)]
    changes = np.flatnonzero(np.diff(levels)) + 1
    if not len(changes):
        raise InputError(
            f"the input of {source}, column {column.label}, never changes; "
            "if it was switched on as the recording began, pass --step-at T instead."
        )
    return Excitation(times[changes], levels[changes], np.zeros(len(changes)), float(levels[0]))


def _stated(reading: Reading) -> tuple[Excitation, str]:
    if (played := reading.stimulus) is not None:
        times, clock = find_time(played)
        levels = [
            column for column in played.columns if column is not clock and not is_counter(column)
        ]
        if len(levels) != 1 or np.isnan(times).any() or (np.diff(times) < 0).any():
            raise InputError(f"{played.source} must hold rising times and one column of levels.")
        return _recorded(
            times, levels[0].si, levels[0], played.source
        ), f"the stimulus in {played.source}"
    if reading.step_at is not None:
        step = Excitation(np.array([float(reading.step_at)]), np.ones(1), np.zeros(1))
        return step, f"a unit step at {reading.step_at:g} s"
    times = np.sort(np.array(reading.impulses_at, float))
    return Excitation(times, 0 * times, np.ones(len(times))), f"{len(times)} impulses of unit area"
