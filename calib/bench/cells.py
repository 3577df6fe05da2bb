"""Splitting a text table into numbers and words, whatever its separator and decimal mark."""

import csv
import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError

MAX_CELLS = 2**24
_MAX_WORDS = 2**19
_MAX_CELL_LENGTH = 200

_COMMENT = re.compile(r"\s*(#(?!N/A)+|%+|//|!)\s*")
_MISSING = re.compile(
    r"|-+|\?|\*+|n/?a|null|none|[+-]?(nan|inf|infinity)|#n/a|#nv|#div/0!|#value!|#num!|[+-]?\u221e"
    r"|[+-]?(overflow|overload|ovl|ovld|ol)|[+-]?1\.#(inf|qnan|ind)0*",
    re.IGNORECASE,
)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
_FORTRAN = re.compile(r"[+-]?\d*\.\d*[dD][+-]?\d+")


@dataclass(frozen=True, eq=False)
class Cells:
    """A grid of cells.

    Attributes
    ----------
    values : (rows, columns), NaN where a cell is empty or holds a word
    words : the text of cells that are not numbers, by (row, column)
    lines : (rows,) where each row stands in the file, from 1
    """

    values: Array
    words: dict[tuple[int, int], str]
    lines: Array


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number in `cell`, NaN if it marks a gap, or None if it holds a word."""
    cell = cell.strip()
    if len(cell) > _MAX_CELL_LENGTH or "_" in cell:
        return None
    if decimal == "." or "." not in cell:
        try:
            value = float(cell.replace(decimal, "."))
        except ValueError:
            pass
        else:
            # Instruments that speak SCPI write 9.9e37 and 9.91e37 for "no reading".
            return value if abs(value) < 9.8e37 else math.nan
    if _MISSING.fullmatch(cell):
        return math.nan
    if _GROUPED[decimal].fullmatch(cell):
        return float(re.sub(rf"[^-+\d{decimal}]", "", cell).replace(decimal, "."))
    if _FORTRAN.fullmatch(cell) and decimal == ".":
        return parse_number(cell.lower().replace("d", "e"), decimal)
    return None


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        return re.findall(r'"[^"]*"|\S+(?: [(\[][^\s)\]]{1,12}[)\]])?', line)
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _dialect(lines: list[str], source: str, decimal: str | None) -> tuple[str, str]:
    """Return the separator and decimal mark under which a sample of lines is most numeric."""
    late = lines[len(lines) // 4 :]
    sample = [line[:4000] for line in late[:: 1 + len(late) // 200]]
    sample += [line[:4000] for line in lines[:12]]

    def merit(dialect: tuple[str, str]) -> float:
        separator, mark = dialect
        rows = [[c for c in _split(line, separator) if c.strip()] for line in sample]
        numbers = [[parse_number(c.strip('"'), mark) is not None for c in row] for row in rows]
        # Count characters, not cells: cutting "1,5;2,5" at its commas also leaves two numbers.
        covered = sum(len(c) + 1 for row, ok in zip(rows, numbers) for c, k in zip(row, ok) if k)
        return round(covered / (sum(len(c) + 1 for row in rows for c in row) + 1), 2)

    marks = decimal or ".,"
    dialects = [(s, m) for s in "\t;|, " for m in marks]
    # Among equals, the first that really splits the lines wins.
    present = [
        d for d in dialects if sum(len(_split(x, d[0])) > 1 for x in sample) > len(sample) / 2
    ]
    separator, mark = max([*present, *(("\t", m) for m in marks)], key=merit)
    if decimal == "," and separator == "," and '"' not in sample[0]:
        separator = "\t"
    cells = [c.strip(' "') for line in sample for c in _split(line, separator)]
    marked = [c for c in cells if re.search("[.,]", c) and parse_number(c, mark) is not None]
    if (
        decimal is None
        and marked
        and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", c) for c in marked)
    ):
        plain = [c for c in cells if re.fullmatch(r"-?\d{1,3}", c)]
        if plain and (separator == ";" or "," in marked[0]):
            raise InputError(
                f'in {source}, "{marked[0]}" could hold a decimal mark or a thousands mark; '
                "settle it with --decimal . or --decimal ,"
            )
    return separator, mark


def _content(text: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each line's number, its text without a comment mark, and whether it had one."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not re.fullmatch(r'"?sep=."?\s*', line):
            comment = _COMMENT.match(line) if not re.match(r"#[,;\t]", line) else None
            if comment:
                yield number, line[comment.end() :].lstrip("#% "), True
            else:
                yield number, line.partition(" #")[0] if "#N" not in line else line, False


def split_cells(text: str, source: str, decimal: str | None = None) -> Cells:
    """Return the cells of `text`. Comment lines are dropped, but for a header written as one."""
    if sum(map(text.count, "\n;\t|")) > MAX_CELLS or text.count(",") > 2 * MAX_CELLS:
        raise InputError(f"{source} has more than the limit of {MAX_CELLS} cells.")
    content = list(_content(text))
    lines = [line for _, line, comment in content if not comment]
    if not lines:
        raise InputError(f"{source} holds no data.")
    separator, mark = _dialect(lines, source, decimal)
    values, widths, numbers = array("d"), array("q"), array("q")
    words: dict[tuple[int, int], str] = {}
    started, widest = False, 0
    for number, line, comment in content:
        cells = _split(line, separator)
        row = [parse_number(cell.strip().strip('"'), mark) for cell in cells]
        if comment and (started or None not in row):
            continue
        started = started or None not in row
        for column in [i for i, value in enumerate(row) if value is None] if None in row else ():
            words[len(widths), column] = cells[column].strip().strip('"')[:_MAX_CELL_LENGTH]
        values.extend(math.nan if value is None else value for value in row)
        widths.append(len(row))
        numbers.append(number)
        widest = max(widest, len(row))
        if widest * len(widths) > MAX_CELLS:
            raise InputError(f"{source} has more than the limit of {MAX_CELLS} cells.")
        if len(words) > _MAX_WORDS:
            raise InputError(f"{source} holds mostly text, not numbers (see line {number}).")
    grid = np.full((len(widths), widest), np.nan)
    grid[np.arange(widest) < np.array(widths)[:, None]] = values
    return Cells(grid, words, np.array(numbers))
