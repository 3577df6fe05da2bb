"""MATLAB files: up to version 7 through SciPy, and version 7.3 through pymatreader."""

import re
import struct
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.hdf5 import open_hdf5
from calib.base.progress import warn
from calib.base.text import first_few
from calib.readers.formats import neo_structs
from calib.readers.formats.hdf5_file import all_datasets
from calib.readers.formats.named_arrays import (
    IDS,
    id_text,
    require_unpacked_size,
    table_from_arrays,
)
from calib.readers.table import Table

# From MathWorks' description of the level 5 format.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED_ELEMENT = 15
_CHUNK_BYTES = 2**24
_MAX_DEPTH = 8
_RUN_NAME = re.compile(r"(hardware_|neuron_|synapse_)?ids?|names?|neuron|synapse", re.IGNORECASE)


def recognises(path: Path, head: bytes) -> bool:
    """Return whether the file is a MATLAB file. Version 4 has no header, only its ending."""
    is_version_4 = path.suffix.lower() == ".mat" and b"\0" in head[:4]
    return head.startswith(b"MATLAB") or is_version_4


def read_tables(path: Path) -> list[Table]:
    """Return the table that the variables make, or one for each element of a struct array."""
    variables, objects = _read_version_7_3(path) if h5py.is_hdf5(path) else _read_older(path)
    if objects:
        problem = (
            f"{path} holds MATLAB objects such as strings or tables ({first_few(objects, 4)}), "
            "which are not read; save them as numeric arrays and cell arrays of char"
        )
        if not variables or any(IDS.fullmatch(name) for name in objects):
            raise InputError(f"{problem}.")
        warn(f"{problem} if they matter.")
    if neo_structs.is_block(variables.get("block")):
        return neo_structs.block_tables(variables["block"], str(path))
    return _tables(_flattened(variables), str(path))


def _read_older(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the variables, and the names of those that cannot be read."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    _require_bounded_unpacking(path)
    with warnings.catch_warnings(action="ignore"):  # SciPy calls every object "None".
        stored = loadmat(path, simplify_cells=True)
    variables, objects = {}, []
    for name, value in stored.items():
        if isinstance(value, MatlabOpaque):
            true_name = np.ravel(value)[0][0]
            objects.append(true_name.decode() if name == "None" else name)
        elif not name.startswith("__"):
            variables[name] = value
    return variables, objects


def _read_version_7_3(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the variables, and the names of those that cannot be read."""
    from pymatreader import read_mat

    with open_hdf5(path) as file:
        _require_bounded_references(file, path)
        names = [name for name in file if not name.startswith("#")]
        objects = [name for name in names if "MATLAB_object_decode" in file[name].attrs]
    plain = [name for name in names if name not in objects]
    with warnings.catch_warnings(action="ignore"):
        variables = read_mat(path, variable_names=plain) if plain else {}
    return _in_order(variables), objects


def _in_order(value: Any) -> Any:
    """Sort the fields of every struct, which pymatreader gives in a different order each time."""
    if isinstance(value, dict):
        return {name: _in_order(value[name]) for name in sorted(value)}
    return [_in_order(item) for item in value] if isinstance(value, list) else value


def _require_bounded_references(file: h5py.File, path: Path) -> None:
    """Cells are references. If two shared their content, a small file could unpack without end."""
    datasets = all_datasets(file).values()
    require_unpacked_size(path, sum(item.nbytes for item in datasets if item.shape))
    seen = set()
    for dataset in datasets:
        if h5py.check_ref_dtype(dataset.dtype) is None:
            continue
        for reference in dataset[()].ravel():
            target = file[reference]
            if target.id in seen and "MATLAB_empty" not in target.attrs:
                raise InputError(f"{path} is damaged: two of its cells share their content.")
            seen.add(target.id)


def _flattened(struct: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """Return the fields of nested structs as variables, and cell arrays as lists."""
    flat: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.ravel().tolist()
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {field: [item.get(field) for item in value] for field in value[0]}
        if not isinstance(value, dict):
            flat[name] = value
        elif depth < _MAX_DEPTH:
            fields = _flattened(value, depth + 1)
            flat |= {f"{name}.{f}" if f in flat else f: item for f, item in fields.items()}
    return flat


def _tables(variables: dict[str, Any], source: str) -> list[Table]:
    """Turn cell arrays into vectors, a matrix, or runs."""
    arrays, of_vectors = {}, {}
    for name, value in variables.items():
        if not isinstance(value, list):
            arrays[name] = value
        elif all(isinstance(item, str | int | float | np.generic) for item in value):
            arrays[name] = np.array(value)
        elif all(isinstance(item, np.ndarray) for item in value):
            of_vectors[name] = value
    shapes = {item.shape for cell in of_vectors.values() for item in cell}
    if len(of_vectors) <= 1 and len(shapes) <= 1 and all(len(shape) == 1 for shape in shapes):
        matrices = {name: np.column_stack(cell) for name, cell in of_vectors.items()}
        return [table_from_arrays(arrays | matrices, source)]
    counts = {len(cell) for cell in of_vectors.values()}
    if len(counts) > 1:
        raise InputError(f"the cell arrays {', '.join(of_vectors)} in {source} differ in length.")
    return [_run(arrays, of_vectors, i, source) for i in range(counts.pop())]


def _run(arrays: dict[str, Any], cells: dict[str, list[Array]], index: int, source: str) -> Table:
    """Return the table of one element of the cell arrays, with what all elements share."""
    count = len(next(iter(cells.values())))
    own = {name: cell[index] for name, cell in cells.items()}
    own |= {name: x[index] for name, x in arrays.items() if np.shape(x) == (count,)}
    names = [name for name in own if _RUN_NAME.fullmatch(name) and np.ndim(own[name]) == 0]
    neuron = id_text(own[names[0]].item()) if names else ""
    table = table_from_arrays({k: x for k, x in (arrays | own).items() if k not in names}, source)
    return replace(table, run=f"run={index + 1}", neuron=neuron)


def _require_bounded_unpacking(path: Path) -> None:
    """Unpack each compressed variable in chunks, since it does not state its full size."""
    data = path.read_bytes()
    if not data.startswith(b"MATLAB"):
        return
    tag_layout = "<II" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II"
    position = _HEADER_BYTES
    unpacked = 0
    while position + _TAG_BYTES <= len(data):
        element_type, size = struct.unpack_from(tag_layout, data, position)
        position += _TAG_BYTES
        if element_type == _COMPRESSED_ELEMENT:
            stream = zlib.decompressobj()
            packed = data[position : position + size]
            while packed and not stream.eof:
                unpacked += len(stream.decompress(packed, _CHUNK_BYTES))
                require_unpacked_size(path, unpacked)
                packed = stream.unconsumed_tail
        position += size
