"""Excel workbooks. A sheet is read as the text table that it would be saved as."""

import re
import zipfile
from pathlib import Path
from typing import Any

from calib.base.errors import InputError
from calib.base.text import first_few
from calib.readers.cells import MAX_CELLS
from calib.readers.formats.named_arrays import require_unpacked_size

_OLD_FORMAT = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_CELL_ADDRESS = re.compile(rb"""\br\s*=\s*["']([A-Za-z]*)(\d+)["']""")
# A sheet with fewer rows of numbers holds notes, not data.
_MIN_ROWS = 3


def recognises(path: Path, head: bytes) -> bool:
    """Return whether the file is an XLSX, XLSM or XLS workbook."""
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return head.startswith(_OLD_FORMAT)


def sheet_text(path: Path, sheet: str | int | None, purpose: str = "") -> str:
    """Return a sheet's cells with tabs between them.

    Without `sheet`, it is the only one that holds data, or the one with `purpose` in its name.
    """
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _require_bounded_sheets(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)

    def rows(name: str) -> list[list[Any]]:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    if sheet is not None:
        name = _find_sheet(book.sheet_names, str(sheet), path)
    else:
        name = _only_sheet([n for n in book.sheet_names if _holds_data(rows(n))], purpose, path)
    return "\n".join("\t".join(map(_cell_text, row)) for row in rows(name))


def _find_sheet(names: list[str], wanted: str, path: Path) -> str:
    by_name = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    by_position = [name for i, name in enumerate(names, 1) if str(i) == wanted]
    if not by_name + by_position:
        raise InputError(f'{path} has no sheet "{wanted}"; it has {first_few(names, 12)}.')
    return (by_name + by_position)[0]


def _only_sheet(names: list[str], purpose: str, path: Path) -> str:
    if not names:
        raise InputError(f"{path} has no sheet with a table of numbers.")
    found = [name for name in names if purpose and purpose in name.lower()] or names
    if len(found) > 1:
        remedy = f'put "{purpose}" in the name of one' if purpose else "pick one with --sheet"
        raise InputError(f"{path} has data in the sheets {first_few(found, 12)}; {remedy}.")
    return found[0]


def _holds_data(rows: list[list[Any]]) -> bool:
    def count(row: list[Any]) -> int:
        return sum(bool(re.fullmatch(r"[-+\d.,eE ]+", str(cell))) for cell in row[:100])

    counts = [count(row) for row in rows[:1000]]
    return sum(n > 0 for n in counts) > 2 * _MIN_ROWS or sum(counts) > 5 * _MIN_ROWS


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return " ".join(str(cell).split())


def _require_bounded_sheets(path: Path) -> None:
    """A sheet is held as a full grid, so one stray cell far away could take all memory."""
    with zipfile.ZipFile(path) as archive:
        require_unpacked_size(path, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if not name.endswith(".xml"):
                continue
            last_row, last_letters = 0, (0, b"")
            for address in _CELL_ADDRESS.finditer(archive.read(name)):
                if letters := address[1].upper():
                    last_row = max(last_row, int(address[2]))
                    last_letters = max(last_letters, (len(letters), letters))
            last_column = 0
            for letter in last_letters[1]:
                last_column = 26 * last_column + letter - ord("A") + 1
            if last_row * last_column > MAX_CELLS:
                raise InputError(
                    f"{path} has a sheet that reaches column {last_letters[1].decode()} and row "
                    f"{last_row}, past the limit of {MAX_CELLS} cells."
                )
