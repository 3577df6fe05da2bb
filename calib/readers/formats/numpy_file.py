"""NPY and NPZ files."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.readers.formats.named_arrays import require_unpacked_size, table_from_arrays
from calib.readers.table import Table


def recognises(path: Path, head: bytes) -> bool:
    """Return whether the file is an NPY file or a zip archive."""
    return head.startswith((b"\x93NUMPY", b"PK"))


def read_tables(path: Path) -> list[Table]:
    """Return the table that the file's arrays make."""
    return [table_from_arrays(_read_arrays(path), str(path))]


def _read_arrays(path: Path) -> dict[str, Any]:
    """Return the arrays by name. The one array of an NPY file has the empty name."""
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            return {"": _read_array(file, path)}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        require_unpacked_size(path, sum(member.file_size for member in members))
        return {
            member.filename.removesuffix(".npy"): _read_array(archive.open(member), path)
            for member in members
        }


def _read_array(file: Any, path: Path) -> Array:
    """Check the header before any memory is taken for the data."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects, which are never loaded; save plain arrays.")
    require_unpacked_size(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
