"""Splitting a text table into numbers and words, whatever its separator and decimal mark."""

import csv
import itertools
import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.errors import InputError
from calib.readers.cell_units import parse_quantity, take_units_off
from calib.readers.unclear import UnclearFileError

MAX_CELLS = 2**24
_MAX_WORDS = 2**22
_MAX_CELL_LENGTH = 200
# Dialects are equal if their shares of numbers differ by less. A header's digits make that much.
_EQUAL_SHARES = 0.01

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#+|%+|//|!)\s*")
_REMARK_AFTER_DATA = re.compile(r" #.*")
# In a name, such as "Trace #1" or "Sample #", the mark stands for "number".
_REMARK_AFTER_NAMES = re.compile(r' #+ *[^\W\d][^"\t]*$')
_GAP = re.compile(
    r"|-+|\?|\*+|n/?a|null|none|[+-]?(nan|inf|infinity)|#n/a|#nv|#div/0!|#value!|#num!|[+-]?\u221e"
    r"|[+-]?(overflow|overload|ovl|ovld|ol)|[+-]?1\.#(inf|qnan|ind)0*",
    re.IGNORECASE,
)
_WITH_THOUSANDS_MARKS = {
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
    errors : a spreadsheet's errors, such as #DIV/0!, by (row, column); they count as gaps
    comments : the rows that are written as comments
    units : by column, where each cell had one
    """

    values: Array
    words: dict[tuple[int, int], str]
    lines: Array
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    comments: frozenset[int] = frozenset()
    units: dict[int, str] = field(default_factory=dict)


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
    if _GAP.fullmatch(cell):
        return math.nan
    if _WITH_THOUSANDS_MARKS[decimal].fullmatch(cell):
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


def _numeric_share(lines: list[str], separator: str, mark: str) -> float:
    """Return the share of the characters that are in numbers.

    Cells would mislead: cutting "1,5;2,5" at its commas also leaves two numbers.
    """
    cells = [cell for line in lines for cell in _split(line, separator) if cell.strip()]
    parse = partial(parse_number, decimal=mark)
    numbers = [x for x in cells if parse(x.strip('"')) is not None or parse_quantity(x, parse)]
    return sum(len(x) + 1 for x in numbers) / (sum(len(x) + 1 for x in cells) + 1)


def _dialect(lines: list[str], source: str, decimal: str | None) -> tuple[str, str]:
    """Return the separator and decimal mark under which a sample of lines is most numeric."""
    past_the_titles = lines[len(lines) // 4 :]
    sample = [*past_the_titles[thinning(len(past_the_titles), 200)], *lines[:12]]
    sample = [line[:4000] for line in sample]

    def splits_most_lines(separator: str) -> bool:
        return sum(len(_split(line, separator)) > 1 for line in sample) > len(sample) / 2

    # Among equals the first wins. The last tab stands for a file with one column.
    separators = [*filter(splits_most_lines, "\t;|, "), "\t"]
    shares = {x: _numeric_share(sample, *x) for x in itertools.product(separators, decimal or ".,")}
    separator, mark = next(x for x in shares if shares[x] > max(shares.values()) - _EQUAL_SHARES)
    if decimal == "," and separator == "," and '"' not in sample[0]:
        separator = "\t"
    if decimal is None:
        _require_clear_mark(sample, separator, mark, source)
    return separator, mark


def _require_clear_mark(lines: list[str], separator: str, mark: str, source: str) -> None:
    """Refuse a table such as "950; 1,050", in which the mark could also set off thousands."""
    cells = [cell.strip(' "') for line in lines for cell in _split(line, separator)]
    marked = [x for x in cells if re.search("[.,]", x) and parse_number(x, mark) is not None]
    if not marked or not all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", x) for x in marked):
        return
    has_small_whole_numbers = any(re.fullmatch(r"-?\d{1,3}", cell) for cell in cells)
    if has_small_whole_numbers and (separator == ";" or "," in marked[0]):
        raise UnclearFileError(
            f'in {source}, "{marked[0]}" could hold a decimal mark or a thousands mark',
            'settle it with --decimal "." or --decimal ","',
            "save it with decimal points, commas between the cells and no thousands marks",
        )


def _content(text: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each line's number, its text without a comment mark, and whether it had one."""
    for number, line in enumerate(text.split("\n"), 1):
        is_excel_hint = re.fullmatch(r'"?sep=."?\s*', line)
        if not line.strip() or is_excel_hint:
            continue
        heads_a_counter = re.match(r"#[,;\t]", line)
        starts_with_a_cell = heads_a_counter or _SPREADSHEET_ERROR.match(line.lstrip())
        comment = None if starts_with_a_cell else _COMMENT.match(line)
        if comment:
            yield number, line[comment.end() :].lstrip("#% "), True
        elif "#" not in line or _SPREADSHEET_ERROR.search(line):
            yield number, line, False
        else:
            remark = _REMARK_AFTER_DATA if re.match(r"\s*[-+.\d]", line) else _REMARK_AFTER_NAMES
            yield number, remark.sub("", line), False


def split_cells(text: str, source: str, decimal: str | None = None) -> Cells:
    """Return the cells of `text`. Comment lines are dropped, but for a header written as one."""
    if sum(map(text.count, "\n;\t|")) > MAX_CELLS or text.count(",") > 2 * MAX_CELLS:
        raise InputError(f"{source} has more than the limit of {MAX_CELLS} cells.")
    content = list(_content(text))
    lines = [line for _, line, comment in content if not comment]
    if not lines:
        raise InputError(f"{source} holds no data.")
    separator, mark = _dialect(lines, source, decimal)
    values = array("d")
    widths = array("q")
    line_numbers = array("q")
    words: dict[tuple[int, int], str] = {}
    errors: dict[tuple[int, int], str] = {}
    comments = set()
    data_has_started = False
    widest = 0
    for number, line, comment in content:
        cells = _split(line, separator)
        row = [parse_number(cell.strip().strip('"'), mark) for cell in cells]
        has_words = None in row
        if comment and (data_has_started or not has_words):
            continue
        if comment:
            comments.add(len(widths))
        if has_words:
            for column in (i for i, value in enumerate(row) if value is None):
                words[len(widths), column] = cells[column].strip().strip('"')[:_MAX_CELL_LENGTH]
        else:
            data_has_started = True
        if "#" in line:
            for column, cell in enumerate(cells):
                if error := _SPREADSHEET_ERROR.search(cell):
                    errors[len(widths), column] = error[0]
        values.extend(math.nan if value is None else value for value in row)
        widths.append(len(row))
        line_numbers.append(number)
        widest = max(widest, len(row))
        if widest * len(widths) > MAX_CELLS:
            raise InputError(f"{source} has more than the limit of {MAX_CELLS} cells.")
        if len(words) > _MAX_WORDS:
            raise InputError(f"{source} holds mostly text, not numbers (see line {number}).")
    grid = np.full((len(widths), widest), np.nan)
    grid[np.arange(widest) < np.array(widths)[:, None]] = values
    units = take_units_off(grid, words, partial(parse_number, decimal=mark))
    return Cells(grid, words, np.array(line_numbers), errors, frozenset(comments), units)
