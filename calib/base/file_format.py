"""The stamp on board and weights files, which says their kind and format version."""

from collections.abc import Iterator
from contextlib import contextmanager

import h5py

from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.base.hdf5 import open_hdf5

FORMAT_VERSION = 4


@contextmanager
def open_checked(path: PathLike, kind: str | None = None) -> Iterator[h5py.File]:
    """Open a "board" or "weights" file (either if `kind` is None) of a known format version."""
    with open_hdf5(path) as file:
        found = _stamped_kind(file)
        if found not in ("board", "weights"):
            raise InputError(f"{path} is not a nef-calib board or weights file.")
        if kind not in (None, found):
            raise InputError(f"{path} is a {found} file, but a {kind} file is needed here.")
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, newer than this nef-calib reads "
                f"({FORMAT_VERSION}); upgrade nef-calib."
            )
        yield file


def kind_of(path: PathLike) -> str:
    """Return "board" or "weights"."""
    with open_checked(path) as file:
        return _stamped_kind(file)


def _stamped_kind(file: h5py.File) -> str:
    stamp = file.attrs.get("format", "")
    text = stamp.decode() if isinstance(stamp, bytes) else str(stamp)
    return text.removeprefix("nef-calib ")
