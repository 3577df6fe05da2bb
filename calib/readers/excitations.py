"""The input behind a recording: sampled beside it, played from a file, or stated."""

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import warn
from calib.base.text import counted
from calib.model.measurements import Excitation
from calib.readers.read_options import ReadOptions
from calib.readers.table import Column, Table
from calib.readers.timebase import find_time, is_counter
from calib.readers.unclear import without_options

_MAX_EVENTS = 2**22
# A record that outlasts its stimulus by this factor is most likely in another unit of time.
_SUSPECT_FACTOR = 50


def sampled_input(
    times: Array, column: Column, source: str, shape: str | None, rows: Array | slice = slice(None)
) -> Excitation:
    """Return the input in a column. `rows` puts its samples in order."""
    times, levels = times[rows], column.si[rows]
    times, levels = times[~np.isnan(levels)], levels[~np.isnan(levels)]
    changes = np.flatnonzero(np.diff(levels)) + 1
    if not len(changes):
        raise InputError(
            f"the input of {source}, column {column.label}, never changes; "
            "if it was switched on as the recording began, pass --step-at T instead."
        )
    return Excitation(
        times=times[changes],
        levels=levels[changes],
        impulses=np.zeros(len(changes)),
        before=float(levels[0]),
        since=times[changes - 1],
        shape=shape or "unknown",
    )


def stated_input(options: ReadOptions, source: str, end: float) -> tuple[Excitation, str]:
    """Return the input that the options give for a record up to `end`, and words for it."""
    if options.stimulus is not None:
        played = _played(options.stimulus, options.input_shape, source, end)
        return played, f"the stimulus in {options.stimulus.source}"
    times, sizes = np.array(sorted(options.events)).T
    if options.impulses:
        text = counted(len(times), "impulse") + (" of unit area" if (sizes == 1).all() else "")
    elif len(times) > 1 or sizes[0] != 1:
        text = counted(len(times), "step")
    elif options.period is None:
        text = f"a unit step at {times[0]:g} s"
    else:
        times, sizes = np.append(times, times + options.period / 2), np.append(sizes, 0)
        text = f"a square wave from {times[0]:g} s"
    if options.period is not None:
        repeats = max(np.ceil((end - times[0]) / options.period), 1)
        if repeats * len(times) > _MAX_EVENTS:
            raise InputError(f"--period repeats {repeats:g} times in {source}; it is in seconds.")
        times = (options.period * np.arange(repeats)[:, None] + times).ravel()
        sizes = np.tile(sizes, int(repeats))
        text += f", repeated every {options.period:g} s"
    zeros = np.zeros(len(times))
    levels, areas = (zeros, sizes) if options.impulses else (sizes, zeros)
    return Excitation(times, levels, areas), text


def _played(stimulus: Table, shape: str | None, source: str, end: float) -> Excitation:
    with without_options():
        times, clock = find_time(stimulus)
    levels = [c for c in stimulus.columns if c is not clock and not is_counter(c)]
    if len(levels) != 1 or np.isnan(times).any() or (np.diff(times) < 0).any():
        raise InputError(f"{stimulus.source} must hold rising times and one column of levels.")
    factor = (end - times[0]) / (times[-1] - times[0])
    if factor > _SUSPECT_FACTOR and len(times) > 4:
        power = int(np.clip(round(np.log10(factor) / 3), 1, 3))
        unit = ("ms", "us", "ns")[power - 1]
        warn(
            f"{source} outlasts the stimulus about {1000**power}-fold; if its times are in {unit}, "
            f"pass --time-unit {unit}."
            if factor > 1000**power / 5
            else f"{source} outlasts the stimulus {factor:.0f}-fold; check the units of time."
        )
    # A waveform generator plays even samples, and holds each. A list of corners is uneven.
    is_even = np.ptp(np.diff(times)) < 0.01 * np.diff(times).mean()
    shape = shape or ("likely held" if is_even else None)
    return sampled_input(times, levels[0], stimulus.source, shape)
