"""Telling a file's format by its content, and picking its reader."""

from pathlib import Path
from typing import Protocol

from calib.base.errors import CalibError, InputError
from calib.base.files import PathLike, require_file
from calib.readers.formats import hdf5_file, matlab_file, numpy_file, spice_raw, workbook
from calib.readers.formats.named_arrays import MAX_ARRAY_BYTES
from calib.readers.formats.text_file import read_text_table, table_from_text
from calib.readers.formats.unread_formats import refuse_if_unread
from calib.readers.table import Table


class Format(Protocol):
    """A module that reads one format. Nothing in a file is ever run."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """Return whether the file, which starts with the bytes `head`, has this format."""

    def read_tables(self, path: Path) -> list[Table]:
        """Return the file's tables: one, or one for each run."""


# MATLAB goes first, since a MATLAB 7.3 file is an HDF5 file with a MATLAB header.
_FORMATS: tuple[Format, ...] = (matlab_file, hdf5_file, numpy_file, spice_raw)
_HEAD_BYTES = 4096


def read_tables(
    path: PathLike, decimal: str | None = None, sheet: str | int | None = None, purpose: str = ""
) -> list[Table]:
    """Return the tables in a file of any supported format. What no other reader claims is text.

    Of a workbook, `sheet` is read, or else the sheet with `purpose` in its name.
    """
    path = require_file(path, MAX_ARRAY_BYTES)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    try:
        refuse_if_unread(path, head)
        if workbook.recognises(path, head):
            return [table_from_text(workbook.sheet_text(path, sheet, purpose), str(path), decimal)]
        for reader in _FORMATS:
            if reader.recognises(path, head):
                return reader.read_tables(path)
    except CalibError:
        raise
    except Exception as error:  # Each library raises its own errors on a damaged file.
        raise InputError(f"cannot read {path}: {error}") from error
    return [read_text_table(path, decimal)]


def read_table(path: PathLike, decimal: str | None = None, purpose: str = "input") -> Table:
    """Return the table in a file that must hold just one."""
    tables = read_tables(path, decimal, purpose=purpose)
    if len(tables) > 1:
        raise InputError(f"{path} holds {len(tables)} runs, but only one can be the {purpose}.")
    return tables[0]
