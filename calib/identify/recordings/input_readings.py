"""What a sampled input may have done between its samples.

A converter holds each level. A sine does not, and a circuit simulator joins its steps by lines.
Taking one for the other moves the input by half a step, and c_1 / c_0 with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from calib.base.arrays import Array
from calib.model.measurements import Excitation

# An input with more separate moving stretches than this is noisy or rounded, not curved.
_MAX_STRETCHES = 50
MIN_SAMPLES = 8


@dataclass(frozen=True, eq=False)
class InputReading:
    """An input in pieces. From each of `times` on, it is a polynomial in the time since then.

    Attributes
    ----------
    shape : "held" or "smooth"
    pieces : (events, 1 to 4) coefficients, the constant first
    impulses : (events,) the area delivered at each of `times`
    before : the level until the first
    edge_doubt : seconds by which a held input's edges may have come earlier than they were seen
    """

    shape: str
    times: Array
    pieces: Array
    impulses: Array
    before: float
    edge_doubt: float = 0.0

    def at(self, times: Array) -> Array:
        """Return its levels, without any impulses."""
        rows = np.searchsorted(self.times, times, "right") - 1
        powers = (times - self.times[rows])[:, None] ** np.arange(self.pieces.shape[1])
        return np.where(rows < 0, self.before, (self.pieces[rows] * powers).sum(1))


def switches(values: Array) -> bool:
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


def readings(excitation: Excitation, is_sampled_evenly: bool) -> list[InputReading]:
    """Return the ways to read an input, the likeliest first."""
    since = excitation.since
    if since is None or excitation.shape == "held":
        return [_held(excitation)]
    times, levels = input_samples(excitation)
    curved = _is_curved(times, levels)
    smooth = [*(_curves(excitation) if curved else ()), _lines(excitation)]
    if excitation.shape == "smooth":
        return smooth
    gaps = excitation.times - since
    jumps = np.abs(np.diff(excitation.levels, prepend=excitation.before))
    if _only_jumps(jumps, since[1:] == excitation.times[:-1]):
        if excitation.shape == "likely held":
            return [_held(excitation)]
        if is_sampled_evenly:
            return [_held(excitation, edge_doubt=float(np.median(gaps)))]
    elif excitation.shape == "unknown" and _moves_steadily(times, levels):
        return [*smooth, _held(excitation)]
    return [_held(excitation), *smooth]


def half_step(excitation: Excitation) -> float:
    """Return the seconds by which a smooth reading of the input leads the held one."""
    if excitation.since is None:
        return 0.0
    squared_jumps = np.diff(excitation.levels, prepend=excitation.before) ** 2 + 1e-300
    return float(np.average(excitation.times - excitation.since, weights=squared_jumps) / 2)


def _only_jumps(jumps: Array, follows_a_change: Array) -> bool:
    """Return whether nearly all movement is in edges that take a single sample."""
    large = jumps > 0.1 * jumps.max()
    in_a_row = large[1:] & large[:-1] & follows_a_change
    energy = (jumps / jumps.max()) ** 2
    return bool(in_a_row.sum() < 0.1 * large.sum() and energy[large].sum() > 0.5 * energy.sum())


def _moves_steadily(times: Array, levels: Array) -> bool:
    """Return whether the input tends to go on as it went, which random levels do not."""
    rises = np.diff(levels) / np.ptp(levels)
    return bool(rises[1:] @ rises[:-1] > 0.1 * (rises @ rises)) or len(times) < MIN_SAMPLES


def _is_curved(times: Array, levels: Array) -> bool:
    """Return whether the input bends alike at neighbouring samples, unlike noise and corners."""
    gaps = np.diff(times)
    if len(times) < MIN_SAMPLES:
        return False
    slopes = np.diff(levels) / np.ptp(levels) / np.where(gaps > 0, gaps / gaps.max(), np.inf)
    bends = np.diff(slopes)
    return bool(np.mean(bends[1:] * bends[:-1] > 1e-12 * bends.max() ** 2) > 0.55)


def input_samples(excitation: Excitation) -> tuple[Array, Array]:
    """Return the times and levels of a sampled input, at both ends of each change."""
    assert excitation.since is not None
    times = np.column_stack([excitation.since, excitation.times]).ravel()
    earlier = np.append(excitation.before, excitation.levels[:-1])
    levels = np.column_stack([earlier, excitation.levels]).ravel()
    is_new = np.append(True, (np.diff(times) > 0) | (np.diff(levels) != 0))
    return times[is_new], levels[is_new]


def _held(excitation: Excitation, edge_doubt: float = 0.0) -> InputReading:
    pieces = excitation.levels[:, None].astype(float)
    times, impulses, before = excitation.times, excitation.impulses, excitation.before
    return InputReading("held", times, pieces, impulses, before, edge_doubt)


def _lines(excitation: Excitation) -> InputReading:
    times, levels = input_samples(excitation)
    gaps = np.diff(times)
    slopes = np.append(np.diff(levels) / np.where(gaps > 0, gaps, np.inf), 0)
    pieces = np.column_stack([levels, slopes])
    return InputReading("smooth", times, pieces, np.zeros(len(times)), excitation.before)


def _curves(excitation: Excitation) -> list[InputReading]:
    """Return the reading with a cubic spline through each stretch in which the input moves."""
    lines = _lines(excitation)
    pieces = np.pad(lines.pieces, ((0, 0), (0, 2)))
    # Two equal samples at a peak are no pause, but a longer level is.
    gaps = np.diff(lines.times)
    beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))
    pauses = (gaps == 0) | ((lines.pieces[:-1, 1] == 0) & (gaps > 1.5 * beside))
    stretches = np.split(np.arange(len(lines.times)), np.flatnonzero(pauses) + 1)
    if len(stretches) > _MAX_STRETCHES:
        return []
    for rows in stretches:
        if len(rows) >= MIN_SAMPLES:
            pieces[rows[:-1]] = CubicSpline(lines.times[rows], lines.pieces[rows, 0]).c[::-1].T
    return [InputReading("smooth", lines.times, pieces, lines.impulses, lines.before)]
