"""Making a table from the named vectors and matrices of a binary file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.readers.cells import MAX_CELLS
from calib.readers.headers import split_header
from calib.readers.table import Column, Table
from calib.readers.units import si_factor

MAX_ARRAY_BYTES = 2**29

_MAX_VALUES = 4 * MAX_CELLS
# NumPy's codes for floats, signed and unsigned integers, booleans and complex numbers.
_NUMBER_KINDS = "fiubc"
IDS = re.compile(r"(hardware_|neuron_|synapse_)?ids", re.IGNORECASE)
_STEP = re.compile(r"dt|tinterval|increment|sampl(e|ing)_?(interval|period)", re.IGNORECASE)
_RATE = re.compile(r"fs|sampl(e|ing)_?(rate|frequency)", re.IGNORECASE)
_START = re.compile(r"t0|t_?start|start", re.IGNORECASE)


def require_unpacked_size(path: Path, size: int) -> None:
    """Refuse a file whose arrays would take `size` bytes, if that is above the limit."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_ARRAY_BYTES // 2**20} MiB."
        )


def table_from_arrays(named: dict[str, Any], source: str) -> Table:
    """Return a table with a column for each vector, and for each row or column of a matrix."""
    arrays, ids = _numbers_and_ids(named)
    if sum(array.size for array in arrays.values()) > _MAX_VALUES:
        raise InputError(f"{source} has more than the limit of {_MAX_VALUES} values.")
    n_rows = _row_count(list(arrays.values()), len(ids), source)
    columns: list[Column] = []
    for header, array in arrays.items():
        if array.ndim not in (1, 2) or n_rows not in array.shape:
            continue
        name, unit = split_header(header)
        block = (array if len(array) == n_rows else array.T).reshape(n_rows, -1)
        width = block.shape[1]
        if array.ndim == 1:
            names = [name]
        elif len(ids) == width:
            names = ids
        elif name and len(arrays) > 1:
            names = [f"{name}{i + 1}" for i in range(width)]
        else:
            names = [""] * width
        is_named = array.ndim == 1 or names is ids
        for label, signal in zip(names, block.T):
            parts = {label: signal}
            if np.iscomplexobj(signal):
                parts = {f"{label} real": signal.real, f"{label} imag": signal.imag}
            for part, values in parts.items():
                values = np.where(np.isfinite(values), values.astype(float), np.nan)
                position = len(columns) + 1
                columns.append(Column(position, part, part, unit, values, is_named=is_named))
    texts = _text_columns(named, n_rows, len(columns))
    rate = _scalar(arrays, _RATE)
    increment = _scalar(arrays, _STEP) or (1 / rate if rate else None)
    return Table(source, tuple(columns), _scalar(arrays, _START) or 0.0, increment, texts)


def _text_columns(named: dict[str, Any], n_rows: int, n_before: int) -> tuple[Column, ...]:
    """Return the vectors that give each row a word or an id, as those of a spike list do."""
    found = [
        (name, np.array([id_text(item) for item in value.ravel().tolist()]))
        for name, value in named.items()
        if isinstance(value, np.ndarray)
        and value.size == n_rows
        and (value.dtype.kind in "US" or IDS.fullmatch(name))
    ]
    gaps = np.full(n_rows, np.nan)
    return tuple(
        Column(position, name, name, "", gaps, words)
        for position, (name, words) in enumerate(found, n_before + 1)
        if len(set(words)) < n_rows
    )


def _numbers_and_ids(named: dict[str, Any]) -> tuple[dict[str, Array], list[str]]:
    """Return the arrays of numbers, with named fields split up, and any hardware ids."""
    arrays: dict[str, Array] = {}
    ids: list[str] = []
    for name, value in named.items():
        if not isinstance(value, np.ndarray | np.generic | int | float):
            continue
        array = np.squeeze(value)
        if IDS.fullmatch(name):
            ids = [id_text(item) for item in array.ravel().tolist()]
        elif array.dtype.names:
            for field in array.dtype.names:
                if array[field].dtype.kind in _NUMBER_KINDS:
                    arrays[field] = array[field]
        elif array.dtype.kind in _NUMBER_KINDS and array.size:
            arrays[name] = array
    return arrays, ids


def _row_count(arrays: list[Array], n_ids: int, source: str) -> int:
    """Return the number of samples, which says which way round the matrices lie."""
    lengths = [len(array) for array in arrays if array.ndim == 1]
    matrices = [array for array in arrays if array.ndim == 2]
    if not lengths and not matrices:
        raise InputError(f"{source} holds no vector or matrix of numbers.")
    if not lengths and len(matrices) == 1 and _rises_steadily(matrices[0][:, 0].real):
        return len(matrices[0])  # Its first column is the time.
    sides = [side for matrix in matrices for side in matrix.shape]
    shared = [length for length in lengths if length in sides and length != n_ids]
    return max(shared or sides or lengths)


def _scalar(arrays: dict[str, Array], pattern: re.Pattern) -> float | None:
    """Return, in SI units, the single number whose name matches `pattern`."""
    for header, array in arrays.items():
        name, unit = split_header(header)
        if array.ndim == 0 and np.isrealobj(array) and pattern.fullmatch(name):
            # A bare "fs" is a sampling rate, not a femtosecond.
            return float(array) if unit == header else float(array) * si_factor(unit)
    return None


def _rises_steadily(values: Array) -> bool:
    return len(values) >= 8 and bool((np.diff(values.astype(float)) > 0).all())


def id_text(item: Any) -> str:
    """Return a hardware id as text, whatever type it was stored in."""
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    return str(int(item)) if isinstance(item, float) and item.is_integer() else str(item).strip()
