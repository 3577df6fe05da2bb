"""The table that every reader returns, whatever the file's format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.text import first_few
from calib.bench.units import si_factor


@dataclass(frozen=True, eq=False)
class Column:
    """One column, in the unit that the file gives it.

    Attributes
    ----------
    position : from 1, as the user counts
    header : as written, or "" if there is none
    name : the header without its unit
    """

    position: int
    header: str
    name: str
    unit: str
    values: Array

    @property
    def label(self) -> str:
        """How messages refer to the column."""
        return f'{self.position} ("{self.header}")' if self.header else str(self.position)

    @property
    def si(self) -> Array:
        """The values in seconds, volts, amperes or hertz, if the unit is known."""
        return self.values * si_factor(self.unit)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length, and the time axis if the file states it as start and increment."""

    source: str
    columns: tuple[Column, ...]
    start: float = 0.0
    increment: float | None = None

    def find(self, key: str | int) -> Column:
        """Return the column with this header or, failing that, at this position."""
        text = str(key).strip()
        # Headers that are numbers, as on some scopes, would clash with positions.
        tests: list[Callable[[Column], bool]] = [
            lambda c: text == str(c.position),
            lambda c: text == c.header,
            lambda c: text.casefold() in (c.header.casefold(), c.name.casefold()),
        ]
        for test in tests:
            found = [column for column in self.columns if test(column)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f'{self.source} has several columns "{text}": {labels(found)}.')
        raise InputError(f'{self.source} has no column "{text}"; it has {labels(self.columns)}.')


def labels(columns: Sequence[Column]) -> str:
    """List columns for a message."""
    return first_few((column.label for column in columns), 12)
