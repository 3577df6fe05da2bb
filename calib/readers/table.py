"""The table that every reader returns, whatever the file's format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.text import first_few
from calib.readers.headers import split_probe
from calib.readers.units import si_factor


@dataclass(frozen=True, eq=False)
class Column:
    """One column, in the unit that the file gives it.

    Attributes
    ----------
    position : from 1, as the user counts
    header : as written, or "" if there is none
    name : the header without its unit
    values : NaN for a gap, and throughout a column of text
    words : the cells of a column of text, "" where they are empty; None for one of numbers
    flaw : where a spreadsheet's error first stands in place of a number, as a message names it
    clock : the column with this one's times, if each signal has its own
    is_named : False if `name` only counts the columns of a matrix
    """

    position: int
    header: str
    name: str
    unit: str
    values: Array
    words: Array | None = None
    flaw: str = ""
    clock: "Column | None" = None
    is_named: bool = True

    @property
    def label(self) -> str:
        """How messages refer to the column."""
        return f'{self.position} ("{self.header}")' if self.header else str(self.position)

    @property
    def si(self) -> Array:
        """The values in seconds, volts, amperes or hertz, if the unit is known."""
        return self.values * si_factor(self.unit)

    @property
    def is_whole(self) -> bool:
        """Whether it holds nothing but whole numbers and gaps."""
        values = self.values[~np.isnan(self.values)]
        return self.words is None and bool((values == values.round()).all())

    def rows(self, kept: Array | slice) -> "Column":
        """Return some of the rows."""
        return replace(
            self,
            values=self.values[kept],
            words=None if self.words is None else self.words[kept],
            clock=self.clock and self.clock.rows(kept),
        )


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length.

    Attributes
    ----------
    columns, texts : those that hold numbers, and those that hold text
    start, increment : the time axis, if the file states it so
    run : which of a file's runs this is, such as "run=3"; "" if there is only one
    neuron : the address of the neuron that all rows are about, if the file gives one
    run_names : what the file calls the runs that are stacked in this table
    """

    source: str
    columns: tuple[Column, ...]
    start: float = 0.0
    increment: float | None = None
    texts: tuple[Column, ...] = ()
    run: str = ""
    neuron: str = ""
    run_names: tuple[str, ...] = ()

    def has(self, key: str | int) -> bool:
        """Return whether any column has this header or position."""
        return bool(self._matches(key))

    def find(self, key: str | int) -> Column:
        """Return the column at this position or, failing that, with this header."""
        found = self._matches(key)
        if len(found) > 1:
            raise InputError(f'{self.source} has several columns "{key}": {labels(found)}.')
        if not found:
            raise InputError(f'{self.source} has no column "{key}"; it has {labels(self.columns)}.')
        return found[0]

    def _matches(self, key: str | int) -> list[Column]:
        text = str(key).strip()
        # Headers that are numbers, as on some scopes, would clash with positions.
        tests: list[Callable[[Column], bool]] = [
            lambda c: text == str(c.position),
            lambda c: text == c.header,
            lambda c: text.casefold() in (c.header.casefold(), c.name.casefold()),
            lambda c: text.casefold() == split_probe(c.name)[1].casefold(),
            lambda c: text == f"{c.name} ({self.run})",
        ]
        for test in tests:
            if found := [column for column in self.columns if test(column)]:
                return found
        return []


def labels(columns: Sequence[Column]) -> str:
    """List columns for a message."""
    return first_few((column.label for column in columns), 12)
