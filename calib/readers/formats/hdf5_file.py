"""HDF5 files that other programs wrote."""

from collections import Counter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from calib.base.errors import InputError
from calib.base.hdf5 import open_hdf5
from calib.readers.formats.named_arrays import require_unpacked_size, table_from_arrays
from calib.readers.table import Table


def recognises(path: Path, head: bytes) -> bool:
    """Return whether the file is an HDF5 file."""
    return h5py.is_hdf5(path)


def read_tables(path: Path) -> list[Table]:
    """Return the table that the file's datasets make."""
    return [table_from_arrays(_read_arrays(path), str(path))]


def _read_arrays(path: Path) -> dict[str, Any]:
    """Return the datasets, and any attributes that are single numbers.

    A dataset is named without its groups, unless another one then has the same name.
    """
    with open_hdf5(path) as file:
        if "format_version" in file.attrs and "format" in file.attrs:
            raise InputError(f"{path} is a board or weights file, not a recording.")
        datasets = all_datasets(file)
        if any("MATLAB_class" in dataset.attrs for dataset in datasets.values()):
            raise InputError(f"{path} holds MATLAB variables but lacks MATLAB's header.")
        require_unpacked_size(path, sum(item.nbytes for item in datasets.values() if item.shape))
        arrays: dict[str, Any] = {}
        for holder in (file, *datasets.values()):
            arrays |= _numeric_attributes(holder)
        name_counts = Counter(location.rpartition("/")[2] for location in datasets)
        for location, dataset in datasets.items():
            name = location.rpartition("/")[2]
            if name_counts[name] > 1:
                name = location
            if unit := _unit(dataset):
                name += f" ({unit})"
            is_text = h5py.check_string_dtype(dataset.dtype) is not None
            if is_text:
                arrays[name] = np.array(dataset.asstr()[()], str)
            elif h5py.check_ref_dtype(dataset.dtype) is None:
                arrays[name] = dataset[()]
        return arrays


def all_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return every dataset by its location."""
    datasets = {}

    def collect(location: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            datasets[location] = item

    file.visititems(collect)
    return datasets


def _numeric_attributes(holder: h5py.File | h5py.Dataset) -> dict[str, Any]:
    return {
        name: value
        for name, value in holder.attrs.items()
        if np.size(value) == 1 and np.asarray(value).dtype.kind in "fiu"
    }


def _unit(dataset: h5py.Dataset) -> str:
    unit = dataset.attrs.get("units", dataset.attrs.get("unit", ""))
    return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
