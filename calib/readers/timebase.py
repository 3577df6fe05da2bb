"""Finding a table's time axis, in seconds."""

import re

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.readers.headers import TIME_NAME
from calib.readers.table import Column, Table, labels
from calib.readers.unclear import UnclearFileError
from calib.readers.units import is_time_unit, parse_unit, si_factor

_COUNTER = re.compile(
    r"|#|i|n|x|no\.?|nr\.?|idx|index|row|samples?|steps?|unnamed.*", re.IGNORECASE
)
# Rounding makes odd gaps between stamps again and again. Fewer than this were typed on purpose.
_LEAST_ODD_GAPS = 5
_STATE_UNIT = 'head the column with its unit, as in "time (ms)"'


def is_counter(column: Column) -> bool:
    """Return whether a column merely numbers the rows."""
    return bool(_COUNTER.fullmatch(column.name)) and bool((np.diff(column.values) == 1).all())


def is_named_time(column: Column) -> bool:
    """Return whether a column's header or unit says that it holds times."""
    return bool(TIME_NAME.fullmatch(column.name)) or is_time_unit(column.unit)


def _looks_like_time(column: Column) -> bool:
    values = column.values[~np.isnan(column.values)]
    if len(values) < 2 or (np.diff(values) < 0).any() or values[-1] == values[0]:
        return False
    line = np.linspace(values[0], values[-1], len(values))
    # A solver's steps are uneven, but unlike a response's they do not shrink to nothing.
    steps = np.diff(values)
    keeps_going = (steps > 0).all() and steps[-len(steps) // 4 :].mean() > 0.5 * steps.mean()
    is_a_solvers = not column.header and values[0] == 0 and keeps_going
    return bool(np.abs(values - line).max() < 0.1 * np.ptp(values) or is_a_solvers)


def _time_column(table: Table, must_be_clear: bool) -> Column | None:
    """Return the column that is named as time, or else a first column that rises evenly."""
    named = [column for column in table.columns if is_named_time(column)]
    if named:
        all_agree = all(
            np.allclose(column.si, named[0].si, rtol=1e-6, atol=0, equal_nan=True)
            for column in named[1:]
        )
        if must_be_clear and not all_agree:
            raise UnclearFileError(
                f"{table.source} has several time columns: {labels(named)}",
                "pass --time",
                "keep one",
            )
        return named[0]
    unitless = [c for c in table.columns if not is_counter(c) and not parse_unit(c.unit)]
    if len(table.columns) > 1 and unitless and _looks_like_time(unitless[0]):
        return unitless[0]
    return None


def find_time(
    table: Table, key: str | int | None = None, dt: float | None = None, unit: str | None = None
) -> tuple[Array, Column | None]:
    """Return the time of each row (NaN if missing), and the column that holds it, if any."""
    column = _time_column(table, must_be_clear=dt is None) if key is None else table.find(key)
    if dt is None and column is None:
        dt = table.increment
    if dt is not None:
        require_range("dt", dt, 1e-15)
        return table.start + dt * np.arange(len(table.columns[0].values)), column
    if column is None:
        for text in filter(is_named_time, table.texts):
            assert text.words is not None
            raise UnclearFileError(
                f'the times in column {text.label} of {table.source} are not numbers, as "'
                f'{text.words[0]}" shows',
                "write them as numbers, or pass --dt SECONDS",
                "write them as numbers",
            )
        if _rises_in_equal_ratios(table.columns[0].values):
            raise InputError(
                f"the first column of {table.source} rises as the frequencies of a sweep do. If it "
                'is one, head its columns "frequency", "dB" and "phase", or "real" and "imag"; '
                "in ngspice, set wr_vecnames."
            )
        raise UnclearFileError(
            f"{table.source} has no time column among {labels(table.columns)}",
            "pass --dt SECONDS, or name one with --time",
            'add one that is headed "time"',
        )
    return _restore_grid(column.values, table.source) * find_unit(table, column, unit)[0], column


def _rises_in_equal_ratios(values: Array) -> bool:
    if len(values) < 3 or not (values > 0).all():
        return False
    steps = np.diff(np.log(values))
    return bool(steps.min() > 0 and np.ptp(steps) < 0.05 * steps.mean() and steps.sum() > 2)


def find_unit(table: Table, column: Column, unit: str | None) -> tuple[float, str]:
    """Return the seconds in one unit of a time column, and that unit's name for the user."""
    unit = unit or column.unit

    values = column.values[~np.isnan(column.values)]
    if not unit and (values == values.round()).all() and np.ptp(values) > 100:
        raise UnclearFileError(
            f"the times in column {column.label} of {table.source} are whole numbers with no unit",
            "pass --time-unit (s, ms, us, ns) or, if they count samples, --dt",
            _STATE_UNIT,
        )
    if unit and not is_time_unit(unit):
        raise UnclearFileError(
            f'the time column of {table.source} is in "{unit}", which is not a unit of time',
            "pass --time-unit (s, ms, us, ns) or --dt",
            _STATE_UNIT,
        )
    return si_factor(unit), unit or "s (assumed)"


def _restore_grid(stamps: Array, source: str) -> Array:
    """Refuse stamps that jump back, and undo rounding where an even grid explains them."""
    rows = np.flatnonzero(~np.isnan(stamps))
    known = stamps[rows]
    if len(rows) < 2 or known[0] == known[-1]:
        raise UnclearFileError(
            f"the time in {source} does not advance",
            "check --time, or pass --dt",
            "give at least two rows, with rising times in the first column",
        )
    gaps = np.diff(known) * np.sign(known[-1] - known[0])  # Newest first is in order too.
    if (gaps < 0).any():
        at = int(np.argmax(gaps < 0))
        raise InputError(
            f"the time in {source} goes from {known[at]:g} back to {known[at + 1]:g} at data row "
            f"{rows[at + 1] + 1}; split the file there, or sort it."
        )
    line = np.polynomial.Polynomial.fit(rows, known, 1)
    is_odd = ~np.isclose(gaps, np.quantile(gaps, 0.5, method="lower"), rtol=1e-6, atol=0)
    may_be_rounded = is_odd.mean() >= 0.02 and is_odd.sum() >= _LEAST_ODD_GAPS
    if may_be_rounded and (np.abs(known - line(rows)) <= 0.75 * _resolution(known)).all():
        return line(np.arange(len(stamps)))
    return stamps


def _resolution(stamps: Array) -> Array:
    """Return the worth of each stamp's last digit, for fixed decimals or significant digits."""
    size = 10.0 ** np.floor(np.log10(np.maximum(np.abs(stamps), 1e-300)))

    def finest(unit: Array | float) -> Array:
        for digits in range(10):
            scaled = stamps / unit * 10.0**digits
            if np.abs(scaled - scaled.round()).max() < 1e-4:
                break
        return np.asarray(unit / 10.0**digits)

    return np.maximum(finest(size), finest(size.max()))
