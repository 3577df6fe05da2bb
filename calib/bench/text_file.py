"""Text tables as instruments and spreadsheets write them: finding the data and its header."""

import itertools
import re

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice
from calib.base.files import PathLike
from calib.base.textfile import read_text
from calib.bench.cells import Cells, split_cells
from calib.bench.table import Column, Table
from calib.bench.units import TIME_NAME, parse_unit, split_header

MAX_TABLE_BYTES = 2**27
_ALMOST_A_NUMBER = re.compile(r"\(\d[\d.,eE+-]*\)|\d[\d.,]*-")
_START = re.compile(r"start( time)?|t0|x ?zero|x ?origin", re.IGNORECASE)
_INCREMENT = re.compile(
    r"(x ?)?increment|dt|delta[ _]?[tx]|sampl(e|ing) (interval|period)", re.IGNORECASE
)


def read_text_table(path: PathLike, decimal: str | None = None) -> Table:
    """Return the table in a text file."""
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    return table_from_cells(
        split_cells(read_text(path, MAX_TABLE_BYTES), str(path), decimal), str(path)
    )


def table_from_cells(cells: Cells, source: str) -> Table:
    """Find the block of data among titles, headers, settings and footers."""
    if _lies_in_rows(cells):
        cells = _transposed(cells)
    values, words = cells.values, cells.words
    is_number = ~np.isnan(values)
    is_word = np.zeros_like(is_number)
    is_word[tuple(np.array(list(words), int).reshape(-1, 2).T)] = True
    counts = is_number.sum(0)
    if not counts.any():
        raise InputError(f"{source} holds no numbers.")
    full = counts >= 0.5 * counts.max()
    is_data = is_number[:, full].any(1) & ~is_word[:, full].any(1)
    complete = is_data & (is_number[:, full].sum(1) > full.sum() / 2)
    if not complete.any():
        raise InputError(f"{source} has no row that holds only numbers.")
    first, last = int(np.argmax(complete)), int(np.flatnonzero(is_data)[-1])
    if _is_numbered_header(values[first:, full]) and not is_word[max(first - 1, 0), full].sum() > 1:
        first += 1
    else:
        first -= _damaged_rows_above(cells, first, np.flatnonzero(full))
    for row, column in np.argwhere(is_word[first : last + 1] & full)[:1].tolist():
        raise InputError(
            f'{source}, line {cells.lines[first + row]}: "{words[first + row, column]}" in column '
            f"{column + 1} is not a number. Mend or remove it; an empty cell marks a gap."
        )
    # Text just after the data that sits beside numbers is a damaged row, not a footer.
    for column in np.flatnonzero(is_word[last + 1 : last + 2] & full).tolist():
        if not np.isnan(values[last + 1, np.argmax(full)]):
            raise InputError(
                f'{source}, line {cells.lines[last + 1]}: "{words[last + 1, column]}" is not a '
                f"number."
            )
    headers, units = _header(cells, first, np.flatnonzero(full))
    for (row, column), word in words.items():
        if first <= row <= last and headers[column] and re.fullmatch(r"[-+]?\d+[.,]\d+", word):
            raise InputError(
                f'{source}, line {cells.lines[row]}: "{word}" has another decimal mark than the '
                f"rest."
            )
    sparse = is_number[first:].any(0) & ~is_word[first : last + 1].any(0) & (headers != "")
    rows = first + np.flatnonzero(np.asarray(is_data)[first:])
    columns = []
    for index in np.flatnonzero(full | (sparse & (is_number[first:].sum(0) > 3))).tolist():
        name, unit = split_header(headers[index])
        columns.append(
            Column(index + 1, headers[index], name, units[index] or unit, values[rows, index])
        )
    start, increment = (_setting(cells, first, pattern) for pattern in (_START, _INCREMENT))
    return Table(source, tuple(columns), start or 0.0, increment)


def _rises(values: Array) -> bool:
    values = values[~np.isnan(values)]
    return len(values) >= 5 and bool((np.diff(values) >= 0).all() and values[-1] > values[0])


def _lies_in_rows(cells: Cells) -> bool:
    is_number = ~np.isnan(cells.values)
    counts = is_number.sum(1)
    long = np.flatnonzero(counts >= 0.5 * counts.max())
    if counts.max() < 8 or not len(long):
        return False
    down = cells.values[long, np.argmax(is_number[long].sum(0) >= len(long) / 2)]
    named = sum((long[0] - 1, column) in cells.words for column in range(is_number.shape[1]))
    if named > counts.max() / 2 or _rises(down[1:]):
        return False
    return bool(_rises(cells.values[long[0]]) or counts.max() > len(long))


def _transposed(cells: Cells) -> Cells:
    counts = (~np.isnan(cells.values)).sum(1)
    long = np.flatnonzero(counts >= 0.5 * counts.max())
    place = {row: index for index, row in enumerate(long.tolist())}
    words = {(c, place[r]): word for (r, c), word in cells.words.items() if r in place}
    return Cells(cells.values[long].T, words, np.full(cells.values.shape[1], cells.lines[long[0]]))


def _names_time(cells: Cells, row: int, full: Array) -> bool:
    """Return whether a row is surely the header: it names the time, and every other column."""
    words = [cells.words.get((row, column), "") for column in full.tolist()]
    return all(words) and any(TIME_NAME.fullmatch(split_header(word)[0]) for word in words)


def _damaged_rows_above(cells: Cells, first: int, full: Array) -> int:
    """Count rows just above the data that are data with a gap or a slip, and no header."""
    lead = cells.values[:, full[0]]
    step = abs(lead[min(first + 1, len(lead) - 1)] - lead[first])

    def is_data(row: int) -> bool:
        words = [cells.words.get((row, column), "") for column in full.tolist()]
        in_series = abs(lead[row] - lead[row + 1]) <= 3 * step
        under_header = (
            _names_time(cells, row - 1, full) and not np.isnan(cells.values[row, full]).all()
        )
        return bool(
            in_series or under_header or any(_ALMOST_A_NUMBER.fullmatch(word) for word in words)
        )

    return sum(1 for _ in itertools.takewhile(is_data, range(first - 1, -1, -1)))


def _is_numbered_header(block: Array) -> bool:
    """Tell a header such as 0,1,2 or one of hardware ids from data, which is rarely all whole."""
    top, rest = block[0][~np.isnan(block[0])], block[1:200]
    whole = len(top) > 1 and (top == top.round()).all() and (top >= 0).all()
    if not whole or len(set(top)) < len(top) or len(rest) < 5:
        return False
    fractional = np.nansum(rest != rest.round(), 0) > 0.8 * len(rest)
    return bool(fractional[1:].all() and (len(top) > 2 or block[0, 0] >= block[1, 0]))


def _header(cells: Cells, first: int, full: Array) -> tuple[Array, Array]:
    """Return each column's header and unit, from the rows above the data."""
    width = cells.values.shape[1]
    headers, units = np.full(width, "", object), np.full(width, "", object)
    for row in range(first - 1, max(first - 6, -1), -1):
        numbers = ["" if np.isnan(value) else f"{value:.15g}" for value in cells.values[row]]
        texts = np.array([cells.words.get((row, c), numbers[c]) for c in range(width)], object)
        filled = [text for text in texts[full] if text]
        if not filled or len(filled) < len(full) - 1 - len(full) // 3:
            continue
        is_unit = [bool(parse_unit(text)) or text[0] + text[-1] in ("()", "[]") for text in filled]
        units_row = sum(is_unit) > len(filled) / 2 or _names_time(cells, row - 1, full)
        if units_row and not any(units) and not {"a", "b"} & set(filled):
            units = np.array([text.strip("()[] ") for text in texts], object)
        elif len(filled) >= min(len(full), 2) or not texts[full[0]]:
            return texts, units
    return headers, units


def _setting(cells: Cells, first: int, pattern: re.Pattern) -> float | None:
    """Return, in seconds, the number beside or under a word that matches `pattern`."""
    for (row, column), word in cells.words.items():
        key, _, inline = re.sub(r"\s*[=:]\s*", "=", word).partition("=")
        name, unit = split_header(key)
        if not pattern.fullmatch(name):
            continue
        written = re.fullmatch(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\S*)", inline)
        near = [*cells.values[row, column + 1 : column + 2]]
        near += [*cells.values[row + 1 : min(row + 2, first), column]]
        found = [float(written[1])] if written else [value for value in near if not np.isnan(value)]
        unit = (written and written[2]) or unit or cells.words.get((row, column + 2), "")
        if found:
            return float(found[0]) * (parse_unit(unit) or ("s", 1.0))[1]
    return None
