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
class ReadOptions:
    """How to read a recording. Whatever is None is worked out.

    A column is given by its header, or by its position from 1.
    """

    time: str | int | None = None
    input: str | int | None = None
    outputs: tuple[str | int, ...] = ()
    dt: float | None = None
    time_unit: str | None = None
    decimal: str | None = None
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

    def in_window(self, times: Array) -> Array:
        """Return True for the times that are to be used."""
        start, end = self.window or (-np.inf, np.inf)
        return (times >= start) & (times <= end)


def to_recording(table: Table, options: ReadOptions) -> tuple[Recording, str]:
    """Return the recording in `table`, and a sentence that says which columns and units it used."""
    if options.spikes or is_spike_list(table):
        return _from_spikes(table, options)
    times, clock = find_time(table, options.time, options.dt, options.time_unit)
    drive, outputs = _input_and_outputs(table, clock, options)
    in_order = np.flatnonzero(~np.isnan(times))
    in_order = in_order[np.argsort(times[in_order], kind="stable")]
    rows = in_order[options.in_window(times[in_order])]
    if len(rows) < MIN_SAMPLES:
        raise InputError(
            f"{table.source} has {len(rows)} samples{' in the window' if options.window else ''}, "
            f"fewer than {MIN_SAMPLES}; "
            f"its time runs from {times[in_order[0]]:g} to {times[in_order[-1]]:g} s."
        )
    if drive is not None:
        excitation = _recorded_input(times[in_order], drive.si[in_order], drive, table.source)
        input_text = f"input column {_with_unit(drive)}"
    else:
        excitation, input_text = _stated_input(options)
    if excitation.times[0] >= times[rows[-1]]:
        raise InputError(
            f"the input of {table.source} starts at {excitation.times[0]:g} s, "
            f"after the last sample used ({times[rows[-1]]:g} s); times are in seconds."
        )
    recording = Recording(
        source=Path(table.source).name,
        ids=_ids(table, outputs),
        times=times[rows],
        outputs=np.column_stack([column.si[rows] for column in outputs]),
        excitation=excitation,
    )
    if clock is None or options.dt is not None:
        time_text = f"a sample every {times[1] - times[0]:g} s"
    else:
        unit = options.time_unit or clock.unit or "s (assumed)"
        time_text = f"time column {clock.label} in {unit}"
    output_text = ", ".join(map(_with_unit, outputs[:6])) + (", ..." if len(outputs) > 6 else "")
    used = f"{table.source}: {time_text}; {input_text}; output {output_text}; {len(rows)} samples."
    return recording, used


def _input_and_outputs(
    table: Table, clock: Column | None, options: ReadOptions
) -> tuple[Column | None, list[Column]]:
    """Return the input's column, unless the input is stated apart, and those of the outputs."""

    def repeats_the_time(column: Column) -> bool:
        return clock is not None and (
            column is clock or np.array_equal(column.values, clock.values)
        )

    signals = [c for c in table.columns if not is_counter(c) and not repeats_the_time(c)]
    outputs = [table.find(key) for key in options.outputs]
    drive = None
    if options.input is not None:
        drive = table.find(options.input)
    elif not options.states_input:
        drive = _find_input(table.source, [c for c in signals if c not in outputs], len(signals))
    outputs = outputs or [c for c in signals if c is not drive and not _INPUT.fullmatch(c.name)]
    if not outputs:
        raise InputError(
            f"{table.source} has no output among {labels(table.columns)}; pass --output."
        )
    uses_clock = clock is not None and options.dt is None
    if drive in outputs or (uses_clock and clock in (drive, *outputs)):
        raise InputError(f"one column of {table.source} is used twice; check --input and --output.")
    return drive, outputs


def _from_spikes(table: Table, options: ReadOptions) -> tuple[Recording, str]:
    if not options.states_input:
        raise InputError(
            f"{table.source} lists spikes, so pass --stimulus, --step-at or --impulses-at."
        )
    times, neurons, used = read_spikes(table, options.time, options.time_unit)
    excitation, what = _stated_input(options)
    kept = options.in_window(times)
    if options.outputs:
        kept &= np.isin(neurons.astype(str), list(map(str, options.outputs)))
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
    """Return whether a signal jumps between levels and holds them, as no lowpass output does."""
    values = values[~np.isnan(values)]
    if len(values) < MIN_SAMPLES or np.ptp(values) == 0:
        return False
    # The median of three removes glitches and keeps edges.
    steady = np.median([values[:-2], values[1:-1], values[2:]], 0)
    jumps = np.abs(np.diff(steady))
    large = jumps > max(10 * np.median(np.abs(np.diff(values))), 0.02 * np.ptp(steady))
    in_a_row = large[1:] & large[:-1]  # As in a fast rise, but not in a switch.
    return bool(jumps.max() > 0.5 * np.ptp(steady) > 0 and in_a_row.sum() < 0.1 * large.sum())


def _recorded_input(times: Array, levels: Array, column: Column, source: str) -> Excitation:
    times, levels = times[~np.isnan(levels)], levels[~np.isnan(levels)]
    changes = np.flatnonzero(np.diff(levels)) + 1
    if not len(changes):
        raise InputError(
            f"the input of {source}, column {column.label}, never changes; "
            "if it was switched on as the recording began, pass --step-at T instead."
        )
    return Excitation(times[changes], levels[changes], np.zeros(len(changes)), float(levels[0]))


def _stated_input(options: ReadOptions) -> tuple[Excitation, str]:
    if (played := options.stimulus) is not None:
        times, clock = find_time(played)
        levels = [
            column for column in played.columns if column is not clock and not is_counter(column)
        ]
        if len(levels) != 1 or np.isnan(times).any() or (np.diff(times) < 0).any():
            raise InputError(f"{played.source} must hold rising times and one column of levels.")
        excitation = _recorded_input(times, levels[0].si, levels[0], played.source)
        return excitation, f"the stimulus in {played.source}"
    if options.step_at is not None:
        step = Excitation(np.array([float(options.step_at)]), np.ones(1), np.zeros(1))
        return step, f"a unit step at {options.step_at:g} s"
    times = np.sort(np.array(options.impulses_at, float))
    impulses = Excitation(times, np.zeros(len(times)), np.ones(len(times)))
    return impulses, f"{len(times)} impulses of unit area"
