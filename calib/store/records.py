"""Frozen dataclasses to HDF5 groups and back, under the names in `calib.store.schema`."""

import io
import json
import types
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from calib.base.arrays import Array
from calib.base.file_format import FORMAT_VERSION
from calib.base.hdf5 import open_hdf5
from calib.store.atomic import write_atomically
from calib.store.schema import STORED_NAMES
from calib.systems.base import System
from calib.systems.stored import restore

Record = TypeVar("Record")

_PACKED_BYTES = 2**22


@contextmanager
def editing(path: Path, kind: str, keep: bool) -> Iterator[h5py.File]:
    """Yield a file to fill in memory, a copy of the old one if `keep`; then put it in place."""
    image = io.BytesIO()
    # These versions give all metadata a checksum, and HDF5 1.10 reads them.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        if keep:
            # Its bytes would not do: they are incomplete while a notebook has it open to write.
            with open_hdf5(path) as old:
                file.attrs.update(old.attrs)
                for name in old:
                    old.copy(name, file)
        write_text(file, "format", f"nef-calib {kind}")
        file.attrs["format_version"] = FORMAT_VERSION
        yield file
    write_atomically(path, image.getbuffer())


def write_array(group: h5py.Group, name: str, values: Array) -> None:
    """Store an array with a checksum."""
    if values.dtype.kind == "U":
        values = np.char.encode(values, "utf-8")
    # The weights of a large network are mostly zeros.
    is_sparse = values.nbytes > _PACKED_BYTES and 4 * np.count_nonzero(values) < values.size
    packing = {"compression": "gzip", "compression_opts": 1} if is_sparse else {}
    group.create_dataset(name, data=values, fletcher32=values.size > 0, **packing)


def write_text(group: h5py.Group, name: str, text: str) -> None:
    """Store text as an attribute."""
    # Text of fixed length is covered by the checksums; text of variable length is not.
    data = text.encode("utf-8", "replace")
    group.attrs.create(name, np.array(data, h5py.string_dtype("utf-8", max(len(data), 1))))


def write_record(group: h5py.Group, record: Any) -> None:
    """Store the fields of a dataclass in `group`."""
    for name, field in STORED_NAMES[type(record)].items():
        value = getattr(record, field)
        if value is None:
            continue
        if isinstance(value, np.ndarray):
            write_array(group, name, value)
        elif isinstance(value, System):
            write_text(group, name, json.dumps(value.describe()))
        elif is_dataclass(value):
            write_record(group.create_group(name), value)
        elif isinstance(value, tuple) and value and is_dataclass(value[0]):
            items = group.create_group(name)
            for number, item in enumerate(value, 1):
                write_record(items.create_group(str(number)), item)
        elif isinstance(value, tuple | list | dict):
            write_text(group, name, json.dumps(value))
        elif isinstance(value, str):
            write_text(group, name, value)
        else:
            group.attrs[name] = value


def read_record(group: h5py.Group, kind: type[Record], **given: Any) -> Record:
    """Return the dataclass in `group`; fields that are `given` are not read."""
    hints = typing.get_type_hints(kind)
    required = {
        field.name
        for field in fields(typing.cast(Any, kind))
        if field.default is MISSING and field.default_factory is MISSING
    }
    for name, field in STORED_NAMES[kind].items():
        if field in given:
            continue
        hint = hints[field]
        if typing.get_origin(hint) in (types.UnionType, typing.Union):
            hint = typing.get_args(hint)[0]  # The other is None.
        if name in group:
            given[field] = _read_member(group[name], hint)
        elif name in group.attrs:
            given[field] = _read_attribute(group.attrs[name], hint)
        elif field in required:
            raise KeyError(f"{group.name} has no {name}")
    return kind(**given)


def _read_member(member: h5py.Group | h5py.Dataset, hint: Any) -> Any:
    if isinstance(member, h5py.Dataset):
        if member.dtype.kind not in "biufcS":
            raise TypeError(f"{member.name} holds neither numbers nor text")
        values = member[()]
        return np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values
    if typing.get_origin(hint) is tuple:
        item = typing.get_args(hint)[0]
        return tuple(read_record(member[key], item) for key in sorted(member, key=int))
    return read_record(member, hint)


def _read_attribute(value: Any, hint: Any) -> Any:
    value = value.decode() if isinstance(value, bytes) else value
    if hint in (str, int, float, bool):
        return hint(value)
    data = json.loads(value)
    return restore(data) if hint is System else _frozen(data)


def _frozen(data: Any) -> Any:
    return tuple(map(_frozen, data)) if isinstance(data, list) else data


def require_rows(record: Any, count: int) -> None:
    """Raise a `ValueError` unless each array of `record` has one row a neuron."""
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, np.ndarray) and len(value) != count:
            raise ValueError(f"{field.name} has {len(value)} rows for {count} neurons")
