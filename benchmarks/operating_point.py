"""Finding the operating point.

`trim --auto` starts from `biases=stock`, and weights are then refined. Tasks, budgets and held-out
errors are [those at the good operating points](vendor_chips.md). So are the figures that the
targets come from: 1.5 times each error, and 6 times the chip time of a calibration.
"""

from collections.abc import Iterator
from functools import partial

import calib
from benchmarks.harness import Row, figure, over_chips
from benchmarks.pages import mean
from benchmarks.vendor_chips import REAL, USUAL, measure, open_chip


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for spec in REAL:
        from_stock, auto = (
            partial(open_chip, f"{spec},biases=stock"),
            partial(calib.trim, auto=True),
        )
        chips = over_chips(partial(measure, from_stock, ("refined",), calibrate=auto))
        most = round(6 * mean("vendor_chips", f"`{spec}`: chip time"))
        times = [x["chip time"] for x in chips]
        yield figure(f"`{spec}`: chip time of `trim --auto`", times, most, unit=" s")
        for task in USUAL:
            row = f"`{spec}`: {task}, refined"
            errors = [x[task, "refined"].held_out for x in chips]
            yield figure(row, errors, round(1.5 * mean("vendor_chips", row), 3))
