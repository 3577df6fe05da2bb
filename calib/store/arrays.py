"""Tables from binary files: NPY, NPZ, HDF5 and MATLAB. Nothing in them is ever run."""

import math
import re
import struct
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from calib.store.cells import MAX_CELLS
from calib.store.table import Column, Table, read_text_table
from calib.store.units import parse_unit, split_header
from devices.contract import Array
from devices.errors import CalibError, InputError
from devices.hdf5 import open_hdf5
from devices.textfile import PathLike, require_file

MAX_ARRAY_BYTES = 2**29
_IDS = re.compile(r"(hardware_|neuron_|synapse_)?ids", re.IGNORECASE)
_STEP = re.compile(r"dt|tinterval|increment|sampl(e|ing)_?(interval|period)", re.IGNORECASE)
_RATE = re.compile(r"fs|sampl(e|ing)_?(rate|frequency)", re.IGNORECASE)
_START = re.compile(r"t0|t_?start|start", re.IGNORECASE)


def read_table(path: PathLike, decimal: str | None = None) -> Table:
    """Return the table in a file of any supported kind, told by its content."""
    path = require_file(path, MAX_ARRAY_BYTES)
    with path.open("rb") as file:
        head = file.read(8)
    if h5py.is_hdf5(path):
        reader = _read_hdf5
    elif head.startswith((b"\x93NUMPY", b"PK")):
        reader = _read_numpy
    elif head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        reader = _read_matlab
    else:
        return read_text_table(path, decimal)
    try:
        arrays = reader(path)
    except CalibError:
        raise
    except Exception as error:  # Each library has its own ways of meeting damage.
        raise InputError(f"cannot read {path}: {error}") from error
    return _from_arrays(arrays, str(path))


def _require_small(path: Path, size: int, limit: int = MAX_ARRAY_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_ARRAY_BYTES // 2**20} MiB."
        )


def _read_numpy(path: Path) -> dict[str, Any]:
    def load(file: Any) -> Array:
        version = np.lib.format.read_magic(file)
        header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, _, kind = header(file)
        if kind.hasobject:
            raise InputError(
                f"{path} holds Python objects, which are never loaded; save plain arrays."
            )
        _require_small(path, math.prod(shape) * kind.itemsize)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)

    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            return {"": load(file)}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path} is an archive or a workbook, not arrays; save the sheet as CSV."
            )
        _require_small(path, sum(member.file_size for member in members))
        return {member.filename[:-4]: load(archive.open(member)) for member in members}


def _read_hdf5(path: Path) -> dict[str, Any]:
    datasets: dict[str, h5py.Dataset] = {}
    with open_hdf5(path) as file:
        if "format_version" in file.attrs and "format" in file.attrs:
            raise InputError(f"{path} is a board or weights file, not a recording.")
        file.visititems(
            lambda name, item: (
                datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None
            )
        )
        _require_small(path, sum(item.nbytes for item in datasets.values() if item.shape))
        short = Counter(name.rpartition("/")[2] for name in datasets)
        found: dict[str, Any] = {}
        for holder in (file, *datasets.values()):
            found |= {
                k: v
                for k, v in holder.attrs.items()
                if np.size(v) == 1 and np.asarray(v).dtype.kind in "fiu"
            }
        for name, item in datasets.items():
            leaf, unit = (
                name.rpartition("/")[2],
                item.attrs.get("units", item.attrs.get("unit", "")),
            )
            unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
            is_text = h5py.check_string_dtype(item.dtype) is not None
            values = np.array(item.asstr()[()], str) if is_text else item[()]
            found[(leaf if short[leaf] == 1 else name) + f" ({unit})" * bool(unit)] = values
        return found


def _read_matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    # A compressed variable does not say how far it unpacks, so that is tried first, within bounds.
    data, place, room = path.read_bytes(), 128, MAX_ARRAY_BYTES
    while data.startswith(b"MATLAB") and place + 8 <= len(data):
        kind, size = struct.unpack_from("<II" if data[126:128] == b"IM" else ">II", data, place)
        stream, packed = (
            zlib.decompressobj(),
            data[place + 8 : place + 8 + size] if kind == 15 else b"",
        )
        while packed and not stream.eof:
            room -= len(stream.decompress(packed, 2**24))
            _require_small(path, MAX_ARRAY_BYTES - room)
            packed = stream.unconsumed_tail
        place += 8 + size
    found: dict[str, Any] = {}
    for name, value in loadmat(path, simplify_cells=True).items():
        if not name.startswith("__"):
            found |= value if isinstance(value, dict) else {name: value}
    return found


def _from_arrays(given: dict[str, Any], source: str) -> Table:
    arrays: dict[str, Array] = {}
    ids: list[str] = []
    for name, value in given.items():
        array = (
            np.squeeze(value) if isinstance(value, np.ndarray | np.generic | int | float) else None
        )
        if array is not None and _IDS.fullmatch(name):
            ids = [_id_text(item) for item in array.ravel().tolist()]
        elif array is not None and array.dtype.names:
            arrays |= {
                field: array[field]
                for field in array.dtype.names
                if array[field].dtype.kind in "fiub"
            }
        elif array is not None and array.dtype.kind in "fiub" and array.size:
            arrays[name] = array
    if sum(array.size for array in arrays.values()) > 4 * MAX_CELLS:
        raise InputError(f"{source} has more than the limit of {4 * MAX_CELLS} values.")
    lengths = [len(array) for array in arrays.values() if array.ndim == 1]
    matrices = [array for array in arrays.values() if array.ndim == 2]
    sides = [side for matrix in matrices for side in matrix.shape]
    if not lengths and not matrices:
        raise InputError(f"{source} holds no vector or matrix of real numbers.")
    shared = [length for length in lengths if length in sides and length != len(ids)]
    rows = max(shared or sides or lengths)
    if not lengths and len(matrices) == 1 and _rises_steadily(matrices[0][:, 0]):
        rows = len(matrices[0])
    columns: list[Column] = []
    for header, array in arrays.items():
        name, unit = split_header(header)
        if array.ndim in (1, 2) and rows in array.shape:
            block = (array if len(array) == rows else array.T).reshape(rows, -1).astype(float)
            block[~np.isfinite(block)] = np.nan
            count = block.shape[1]
            names = [f"{name}{i + 1}" if name and len(arrays) > 1 else "" for i in range(count)]
            names = [name] if array.ndim == 1 else ids if len(ids) == count else names
            for label, values in zip(names, block.T):
                columns.append(Column(len(columns) + 1, label, label, unit, values))

    def setting(pattern: re.Pattern) -> float | None:
        for header, array in arrays.items():
            name, unit = split_header(header)
            if array.ndim == 0 and pattern.fullmatch(name):
                # A bare "fs" is a sampling rate, not a femtosecond.
                return float(array) * (parse_unit(unit * (unit != header)) or ("", 1.0))[1]
        return None

    rate = setting(_RATE)
    return Table(
        source,
        tuple(columns),
        setting(_START) or 0.0,
        setting(_STEP) or (1 / rate if rate else None),
    )


def _rises_steadily(values: Array) -> bool:
    return len(values) >= 8 and bool((np.diff(values.astype(float)) > 0).all())


def _id_text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    return str(int(item)) if isinstance(item, float) and item.is_integer() else str(item).strip()
