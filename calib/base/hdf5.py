"""Opening any HDF5 file safely."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from calib.base.errors import CalibError, InputError
from calib.base.files import PathLike, require_file

MAX_DATASET_BYTES = 2**31
# Deflate cannot pack tighter than about 1,032 to 1, so a larger claim has no data behind it.
_MAX_COMPRESSION = 1100
_MAX_DEPTH = 12


@contextmanager
def open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Open any HDF5 file for reading, and turn whatever damage causes into an `InputError`."""
    path = require_file(path)
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file, or its start is damaged.")
    try:
        with _open_for_reading(path) as file:
            _require_self_contained(file, path.stat().st_size, set(), _MAX_DEPTH)
            yield file
    except CalibError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it from a copy.") from error


def _open_for_reading(path: Path) -> h5py.File:
    """Open without a lock or, if this process has the file open already, in the same way."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        # HDF5 shares one handle among all of a process's openings, whose settings must agree.
        for locking in (None, True, "best-effort"):
            with suppress(OSError):
                return h5py.File(path, "r", locking=locking)
        if "open for write" in str(error):
            raise InputError(
                f"{path} is open for writing in another program; close it there. "
                "If that program was killed, `h5clear -s` frees the file."
            ) from error
        raise


def _require_self_contained(group: h5py.Group, file_size: int, seen: set, depth_left: int) -> None:
    """Refuse files that point at other files, loop, or claim more data than they can hold."""
    name = group.file.filename
    if depth_left == 0:
        raise InputError(f"{name} is nested deeper than the limit of {_MAX_DEPTH}.")
    for key in group:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise InputError(f'{name} holds a link, "{key}"; only stored data is read.')
        item = group[key]
        if isinstance(item, h5py.Group) and item not in seen:
            seen.add(item)
            _require_self_contained(item, file_size, seen, depth_left - 1)
        elif isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise InputError(f'{name} keeps "{key}" in another file; only stored data is read.')
            if item.shape and item.nbytes > min(MAX_DATASET_BYTES, _MAX_COMPRESSION * file_size):
                raise InputError(f'"{key}" in {name} is larger than the limit or than its data.')
