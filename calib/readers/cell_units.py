"""Numbers that carry their unit in each cell, such as "1.2 kHz" or "-3 dB"."""

import re
from collections import defaultdict
from collections.abc import Callable

from calib.base.arrays import Array
from calib.readers.units import parse_unit

_QUANTITY = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?) ?([^\d\s.,+-]{1,12})")
_ANGLES_AND_LEVELS = {"db": "dB", "deg": "deg", "\u00b0": "deg", "\u00ba": "deg", "rad": "rad"}


def parse_quantity(cell: str, parse: Callable[[str], float | None]) -> tuple[float, str] | None:
    """Return a cell's value in its SI unit, and that unit; None if it is no number with a unit."""
    match = _QUANTITY.fullmatch(cell.strip(' "'))
    if match is None or (value := parse(match[1])) is None:
        return None
    if unit := _ANGLES_AND_LEVELS.get(match[2].lower()):
        return value, unit
    known = parse_unit(match[2])
    return None if known is None else (value * known[1], known[0])


def take_units_off(
    values: Array, words: dict[tuple[int, int], str], parse: Callable[[str], float | None]
) -> dict[int, str]:
    """Turn words into values where most of a column has one unit. Return those units by column."""
    found: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    for (row, column), word in words.items():
        if quantity := parse_quantity(word, parse):
            found[column, quantity[1]][row] = quantity[0]
    units = {}
    for (column, unit), by_row in found.items():
        if len(by_row) > max(len(values) / 2, 2):
            units[column] = unit
            for row, value in by_row.items():
                values[row, column] = value
                del words[row, column]
    return units
