"""Reading the input signals that `deploy` plays."""

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.readers.formats.choice import read_table
from calib.readers.table import labels
from calib.readers.timebase import find_time, is_counter, is_named_time
from calib.readers.unclear import without_options
from calib.systems.signals import require_steps


@without_options()
def read_inputs(
    path: PathLike, n_inputs: int, dt: float, repeated: bool = False
) -> tuple[Array, Array]:
    """Return the time of each step and the inputs, (steps, n_inputs), interpolated linearly.

    With `repeated`, further sets of that many columns follow, and are returned too.
    """
    table = read_table(path)
    # Counters and times go first, and the rest keep their order.
    columns = sorted(table.columns, key=lambda c: not is_named_time(c) and not is_counter(c))
    if repeated:
        n_inputs *= max((len(columns) - 1) // max(n_inputs, 1), 2)
    if len(columns) == n_inputs + 2 and is_counter(columns[0]):
        del columns[0]
    if len(columns) != n_inputs + 1:
        purpose = " for the inputs and their derivatives" if repeated else ""
        raise InputError(
            f"{path} has the columns {labels(columns)}, "
            f"but needs time and {n_inputs} more{purpose}."
        )
    stamps, _ = find_time(table, columns[0].position)
    rows = np.column_stack([stamps, *(column.values for column in columns[1:])])
    if np.isnan(rows).any():
        row, column = np.argwhere(np.isnan(rows))[0]
        raise InputError(
            f"{path} needs a finite number in column {columns[column].label} of data row "
            f"{row + 1}, but has inf, nan or a gap."
        )
    rows = rows[np.argsort(stamps, kind="stable")]
    stamps = rows[:, 0]
    gaps = np.diff(stamps)
    # In an evenly sampled signal, the last sample lasts as long as the others.
    is_even = len(gaps) >= 10 and np.ptp(gaps) < 0.01 * gaps.mean()
    last = gaps.mean() if is_even else dt
    steps = max(round((stamps[-1] - stamps[0] + last) / dt), 1)
    require_steps(steps, n_inputs)
    times = stamps[0] + dt * np.arange(steps)
    if gaps.mean() < dt / 1.5:  # Samples within one step are averaged, so none is lost.
        edges = np.append(stamps, stamps[-1] + gaps[-1])
        areas = np.pad(np.cumsum(rows[:, 1:] * np.diff(edges)[:, None], 0), ((1, 0), (0, 0)))
        bounds = np.append(times, times[-1] + dt)
        values = [np.diff(np.interp(bounds, edges, area)) / dt for area in areas.T]
    else:
        values = [np.interp(times, stamps, column) for column in rows[:, 1:].T]
    return times, np.array(values).reshape(n_inputs, steps).T
