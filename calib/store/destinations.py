"""Making sure, before any work is done, that an output can be written and destroys nothing."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import h5py

from calib.base.errors import InputError
from calib.base.file_format import open_checked
from calib.base.files import PathLike

# No output has such an ending, and drivers, systems and suites do.
_SOURCE_ENDINGS = (".py", ".toml")


def check_destination(
    path: PathLike, kind: str | None = None, room: int = 0, sources: Iterable[PathLike] = ()
) -> Path:
    """Return `path`, if it can be written and is none of the user's inputs or measurements.

    Parameters
    ----------
    kind : "board" or "weights" if an existing file must be of that kind; None for other output
    room : bytes that must be free, besides a second copy of the existing file
    sources : files that the job reads
    """
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file.")
        size = path.stat().st_size if path.is_file() else 0
        if size:
            _require_replaceable(path, kind, sources)
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} is read-only.")
        folder = path.resolve().parent
        if not folder.exists() and not path.parent.is_file():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist.")
        tempfile.TemporaryFile(dir=folder).close()
        if shutil.disk_usage(folder).free <= room + size:
            wanted = math.ceil((room + size + 1) / 2**20)
            raise InputError(
                f"cannot write {path}: its disk is full. Free {wanted} MiB, or write elsewhere."
            )
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from error
    return path


def _require_replaceable(path: Path, kind: str | None, sources: Iterable[PathLike]) -> None:
    if any(os.path.exists(source) and path.samefile(source) for source in sources):
        raise InputError(f"{path} is also read by this command; pick another name.")
    if kind is not None:
        with open_checked(path, kind):
            return
    if h5py.is_hdf5(path):
        raise InputError(f"{path} is an HDF5 file and would be overwritten; pick another name.")
    if path.resolve().suffix.lower() in _SOURCE_ENDINGS:
        raise InputError(
            f"{path} holds code or settings and would be overwritten; pick another name."
        )
