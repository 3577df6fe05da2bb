"""Telling a file's format by its content, and picking its reader."""

from pathlib import Path
from typing import Any, Protocol

from calib.base.errors import CalibError, InputError
from calib.base.files import PathLike, require_file
from calib.bench import hdf5_file, matlab_file, numpy_file
from calib.bench.named_arrays import MAX_ARRAY_BYTES, table_from_arrays
from calib.bench.table import Table
from calib.bench.text_file import read_text_table


class ArrayFormat(Protocol):
    """A module that reads one binary format. Nothing in a file is ever run."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """Return whether the file, which starts with the bytes `head`, has this format."""

    def read_arrays(self, path: Path) -> dict[str, Any]:
        """Return the file's arrays and scalars by name."""


# HDF5 goes first, since a MATLAB 7.3 file is an HDF5 file with a MATLAB header.
_ARRAY_FORMATS: tuple[ArrayFormat, ...] = (hdf5_file, numpy_file, matlab_file)
_HEAD_BYTES = 8


def read_table(path: PathLike, decimal: str | None = None) -> Table:
    """Return the table in a file of any supported format. What no other reader claims is text."""
    path = require_file(path, MAX_ARRAY_BYTES)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for reader in _ARRAY_FORMATS:
        if reader.recognises(path, head):
            return table_from_arrays(_read_arrays(reader, path), str(path))
    return read_text_table(path, decimal)


def _read_arrays(reader: ArrayFormat, path: Path) -> dict[str, Any]:
    try:
        return reader.read_arrays(path)
    except CalibError:
        raise
    except Exception as error:  # Each library raises its own errors on a damaged file.
        raise InputError(f"cannot read {path}: {error}") from error
