"""Text tables as instruments and spreadsheets write them: finding the data and its header."""

import itertools
import re
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice
from calib.base.files import PathLike
from calib.base.textfile import read_text
from calib.readers.cells import Cells, split_cells
from calib.readers.formats.simulator_text import as_plain_table
from calib.readers.formats.unread_formats import refuse_if_unread_text
from calib.readers.headers import TIME_NAME, is_input_name, split_header, split_headers
from calib.readers.read_options import MIN_SAMPLES
from calib.readers.table import Column, Table
from calib.readers.units import parse_unit, si_factor

MAX_TABLE_BYTES = 2**27

# A header is sought in this many rows above the data.
_HEADER_ROWS = 5
# Settings are sought among this many words from the start.
_SETTING_WORDS = 20_000
_ALMOST_A_NUMBER = re.compile(r"\(\d[\d.,eE+-]*\)|\d[\d.,]*-")
_AXIS_NAME = re.compile(rf"{TIME_NAME.pattern}|drives?|freq(\.|uency)?", re.IGNORECASE)
# As in a sentence. A label is short, or has a digit, an underscore or brackets.
_PLAIN_WORD = re.compile(r"(?:^| )[^\W\d_]{4,}[.:]?(?: |$)")
_START = re.compile(r"start( time)?|t0|x ?zero|x ?origin", re.IGNORECASE)
_INCREMENT = re.compile(
    r"(x ?)?increment|dt|delta[ _]?[tx]|sampl(e|ing) (interval|period)", re.IGNORECASE
)


def read_text_table(path: PathLike, decimal: str | None = None) -> Table:
    """Return the table in a text file."""
    text = read_text(path, MAX_TABLE_BYTES)
    refuse_if_unread_text(path, text)
    return table_from_text(text, str(path), decimal)


def table_from_text(text: str, source: str, decimal: str | None = None) -> Table:
    """Return the table in some text."""
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    text, run_names = as_plain_table(text, source)
    table = _table_from_cells(split_cells(text, source, decimal), source)
    return replace(table, run_names=run_names)


def _table_from_cells(cells: Cells, source: str) -> Table:
    """Find the block of data among titles, headers, settings and footers."""
    if _has_a_row_for_each_signal(cells):
        cells = _transposed(cells)
    is_number = ~np.isnan(cells.values)
    is_word = np.zeros_like(is_number)
    is_word[tuple(np.array(list(cells.words), int).reshape(-1, 2).T)] = True
    counts = is_number.sum(0)
    if not counts.any():
        raise InputError(f"{source} holds no numbers.")

    # Data fill most of their columns. Titles and settings do not.
    data_columns = np.flatnonzero(counts >= 0.5 * counts.max())
    is_data = np.asarray(is_number[:, data_columns].any(1) & ~is_word[:, data_columns].any(1))
    is_complete = is_data & (is_number[:, data_columns].sum(1) > len(data_columns) / 2)
    is_complete[: _end_of_settings(cells, is_word, is_complete, data_columns)] = False
    if not is_complete.any():
        raise InputError(f"{source} has no row that holds only numbers.")
    first = int(np.argmax(is_complete))
    last = int(np.flatnonzero(is_data)[-1])
    has_words_above = is_word[max(first - 1, 0), data_columns].sum() > 1
    if _is_numbered_header(cells.values[first:, data_columns]) and not has_words_above:
        first += 1
    else:
        first -= _damaged_rows_above(cells, first, data_columns)
    repeated = _repeated_headers(cells, is_word, range(first, last + 1))
    is_word[repeated], is_data[repeated] = False, False
    _require_no_words(cells, is_word, range(first, last + 1), data_columns, source)
    headers, units = _header(cells, first, data_columns)
    # The row after the data counts too: it would otherwise be dropped as a footer.
    _require_one_decimal_mark(cells, range(first, last + 2), headers, source)

    # A column with many gaps still counts if it has a header and a few values.
    is_sparse = (is_number[first:].sum(0) > 3) & ~is_word[first : last + 1].any(0) & (headers != "")
    rows = first + np.flatnonzero(is_data[first:])
    named = split_headers(headers.tolist())
    flaws = _flaws(cells, first)

    def column(index: int, words: Array | None = None) -> Column:
        name, unit = named[index]
        values = cells.values[rows, index] if words is None else np.full(len(rows), np.nan)
        unit = cells.units.get(index) or units[index] or unit
        return Column(index + 1, headers[index], name, unit, values, words, flaws.get(index, ""))

    numeric = np.union1d(data_columns, np.flatnonzero(is_sparse))
    is_filled = (is_word | is_number)[rows].mean(0) > 0.9
    textual = np.setdiff1d(np.flatnonzero(is_filled & is_word[rows].any(0)), numeric)
    return Table(
        source,
        columns=tuple(map(column, numeric.tolist())),
        start=_setting(cells, first, _START) or 0.0,
        increment=_setting(cells, first, _INCREMENT),
        texts=tuple(column(index, _texts(cells, rows, index)) for index in textual.tolist()),
    )


def _texts(cells: Cells, rows: Array, column: int) -> Array:
    numbers = ("" if np.isnan(value) else f"{value:.15g}" for value in cells.values[rows, column])
    return np.array([cells.words.get((r, column), x) for r, x in zip(rows.tolist(), numbers)])


def _flaws(cells: Cells, first: int) -> dict[int, str]:
    """Return, for each column, the first of a spreadsheet's errors among the data."""
    found: dict[int, str] = {}
    for (row, column), error in cells.errors.items():
        if row >= first:
            found.setdefault(column, f'line {cells.lines[row]}: "{error}"')
    return found


def _end_of_settings(cells: Cells, is_word: Array, is_complete: Array, data_columns: Array) -> int:
    """Return the row of a sure header, or 0. A few rows of numbers above that are settings."""
    is_early = np.cumsum(is_complete) < MIN_SAMPLES
    rows = np.flatnonzero(is_early & is_word[:, data_columns].all(1)).tolist()
    return next((row for row in rows if _is_surely_header(cells, row, data_columns)), 0)


def _repeated_headers(cells: Cells, is_word: Array, rows: range) -> list[int]:
    """Return the rows among the data that head them again, as on each new page or run.

    That is a row of words that also stands above the data, and as many rows before it as it had
    there. Those are settings, whose values may have changed.
    """

    def words(row: int) -> tuple[str, ...]:
        return tuple(cells.words[row, column] for column in np.flatnonzero(is_word[row]).tolist())

    only_words = np.flatnonzero(is_word.any(1) & np.isnan(cells.values).all(1)).tolist()
    above = {words(row): row for row in only_words if row < rows.start}
    return [
        earlier
        for row in only_words
        if row in rows and words(row) in above
        for earlier in itertools.takewhile(
            lambda x: is_word[x].any(), range(row, row - above[words(row)] - 1, -1)
        )
    ]


def _require_no_words(
    cells: Cells, is_word: Array, rows: range, data_columns: Array, source: str
) -> None:
    inside = np.argwhere(is_word[rows.start : rows.stop, data_columns])
    if len(inside):
        row = rows.start + int(inside[0, 0])
        column = int(data_columns[inside[0, 1]])
        raise InputError(
            f'{source}, line {cells.lines[row]}: "{cells.words[row, column]}" in column '
            f"{column + 1} is not a number. Mend or remove it; an empty cell marks a gap."
        )
    # Text just after the data that sits beside numbers is a damaged row, not a footer.
    row = rows.stop
    if row < len(is_word) and not np.isnan(cells.values[row, data_columns[0]]):
        words = [cells.words[row, c] for c in data_columns.tolist() if is_word[row, c]]
        if words:
            raise InputError(f'{source}, line {cells.lines[row]}: "{words[0]}" is not a number.')


def _is_marked_number(word: str, unit: str | None) -> bool:
    return bool(re.fullmatch(r"[-+]?\d+[.,]\d+" + r"\D*" * bool(unit), word))


def _require_one_decimal_mark(cells: Cells, rows: range, headers: Array, source: str) -> None:
    for (row, column), word in cells.words.items():
        if row in rows and headers[column] and _is_marked_number(word, cells.units.get(column)):
            raise InputError(
                f'{source}, line {cells.lines[row]}: "{word}" has another decimal mark '
                "than the rest."
            )


def _rises(values: Array) -> bool:
    values = values[~np.isnan(values)]
    return len(values) >= 5 and bool((np.diff(values) >= 0).all() and values[-1] > values[0])


def _has_a_row_for_each_signal(cells: Cells) -> bool:
    is_number = ~np.isnan(cells.values)
    counts = is_number.sum(1)
    long = np.flatnonzero(counts >= 0.5 * counts.max())
    if counts.max() < 8 or not len(long):
        return False
    first_column = cells.values[long, np.argmax(is_number[long].sum(0) >= len(long) / 2)]
    words_above = sum((long[0] - 1, column) in cells.words for column in range(is_number.shape[1]))
    if words_above > counts.max() / 2 or _rises(first_column[1:]):
        return False
    is_wide = counts.max() > len(long)
    return bool(_rises(cells.values[long[0]]) or is_wide)


def _transposed(cells: Cells) -> Cells:
    counts = (~np.isnan(cells.values)).sum(1)
    long = np.flatnonzero(counts >= 0.5 * counts.max())
    place = {row: index for index, row in enumerate(long.tolist())}
    words = {(c, place[r]): word for (r, c), word in cells.words.items() if r in place}
    return Cells(cells.values[long].T, words, np.full(cells.values.shape[1], cells.lines[long[0]]))


def _is_surely_header(cells: Cells, row: int, data_columns: Array) -> bool:
    """Return whether a row is surely the header: it names an axis, and every other column."""
    words = [cells.words.get((row, column), "") for column in data_columns.tolist()]
    return all(words) and any(_AXIS_NAME.fullmatch(split_header(word)[0]) for word in words)


def _damaged_rows_above(cells: Cells, first: int, data_columns: Array) -> int:
    """Count rows just above the data that are data with a gap or a slip, and no header."""
    first_column = cells.values[:, data_columns[0]]
    step = abs(first_column[min(first + 1, len(first_column) - 1)] - first_column[first])

    def is_data(row: int) -> bool:
        words = [cells.words.get((row, column), "") for column in data_columns.tolist()]
        in_series = abs(first_column[row] - first_column[row + 1]) <= 3 * step
        has_a_number = not np.isnan(cells.values[row, data_columns]).all() or any(
            re.search(r"\d\W\d", word) for word in words
        )
        under_header = has_a_number and _is_surely_header(cells, row - 1, data_columns)
        return bool(
            in_series or under_header or any(_ALMOST_A_NUMBER.fullmatch(word) for word in words)
        )

    return sum(1 for _ in itertools.takewhile(is_data, range(first - 1, -1, -1)))


def _is_numbered_header(block: Array) -> bool:
    """Tell a header such as 0,1,2 or one of hardware ids from data, which is rarely all whole."""
    top = block[0][~np.isnan(block[0])]
    rest = block[1:200]
    whole = len(top) > 1 and (top == top.round()).all() and (top >= 0).all()
    if not whole or len(set(top)) < len(top) or len(rest) < 5:
        return False
    fractional = np.nansum(rest != rest.round(), 0) > 0.8 * len(rest)
    return bool(fractional[1:].all() and (len(top) > 2 or block[0, 0] >= block[1, 0]))


def _header(cells: Cells, first: int, data_columns: Array) -> tuple[Array, Array]:
    """Return each column's header and unit, from the rows above the data."""
    width = cells.values.shape[1]
    headers = np.full(width, "", object)
    units = np.full(width, "", object)
    for row in reversed(range(max(first - _HEADER_ROWS, 0), first)):
        numbers = ["" if np.isnan(value) else f"{value:.15g}" for value in cells.values[row]]
        texts = np.array([cells.words.get((row, c), numbers[c]) for c in range(width)], object)
        filled = [text for text in texts[data_columns] if text]
        if not filled or len(filled) < len(data_columns) - 1 - len(data_columns) // 3:
            continue
        if re.match(r"[\w ]+=", texts[0]):  # A setting, which may have a value for each column.
            continue
        if row in cells.comments and not _names_columns(texts, data_columns):
            continue
        is_unit = [bool(parse_unit(text)) or text[0] + text[-1] in ("()", "[]") for text in filled]
        units_row = sum(is_unit) > len(filled) / 2 or _is_surely_header(
            cells, row - 1, data_columns
        )
        names_channels = {"a", "b"} & set(filled)  # Here "a" is no ampere.
        if units_row and not any(units) and not names_channels:
            units = np.array([text.strip("()[] ") for text in texts], object)
        elif len(filled) >= min(len(data_columns), 2) or not texts[data_columns[0]]:
            return texts, units
    return headers, units


def _names_columns(texts: Array, data_columns: Array) -> bool:
    """Return whether a comment is a header, and not a remark that has about as many words."""
    names = [split_header(text) for text in texts if text]
    if any(texts[data_columns[-1] + 2 :]):
        return False
    has_a_known_name = any(
        _AXIS_NAME.fullmatch(name) or is_input_name(name) or parse_unit(unit or name)
        for name, unit in names
        if len(name) > 1 or name in "tu"
    )
    are_labels = not any(_PLAIN_WORD.search(name) for name, _ in names)
    return has_a_known_name or (are_labels and len(names) == len(data_columns))


def _setting(cells: Cells, first: int, pattern: re.Pattern) -> float | None:
    """Return, in seconds, the number beside or under a word that matches `pattern`."""
    for (row, column), word in itertools.islice(cells.words.items(), _SETTING_WORDS):
        key, _, inline = re.sub(r"\s*[=:]\s*", "=", word).partition("=")
        name, unit = split_header(key)
        if not pattern.fullmatch(name):
            continue
        written = re.fullmatch(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\S*)", inline)
        beside = cells.values[row, column + 1 : column + 2]
        under = cells.values[row + 1 : min(row + 2, first), column]
        nearby = [value for value in (*beside, *under) if not np.isnan(value)]
        found = [float(written[1])] if written else nearby
        unit = (written and written[2]) or unit or cells.words.get((row, column + 2), "")
        if found:
            return float(found[0]) * si_factor(unit)
    return None
