"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
from filelock import FileLock, Timeout

from calib.base.errors import InputError
from calib.base.file_format import open_checked
from calib.base.files import PathLike

_LOCK_SECONDS = 120

_DRAFT_ID_LENGTH = 8


def hidden_beside(target: Path, ending: str) -> Path:
    """Return .NAME.ending in the folder of `target`, within the 255 characters of a file name."""
    return target.with_name(f".{target.name[:200]}.{ending}")


def check_destination(
    path: PathLike, kind: str | None = None, room: int = 0, sources: Sequence[PathLike] = ()
) -> Path:
    """Make sure, before any work is done, that `path` can be written and destroys no measurement.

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
        if size and any(os.path.exists(source) and path.samefile(source) for source in sources):
            raise InputError(f"{path} is also read by this command; pick another name.")
        if size and kind is not None:
            with open_checked(path, kind):
                pass
        elif size and h5py.is_hdf5(path):
            raise InputError(f"{path} is an HDF5 file and would be overwritten; pick another name.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} is read-only.")
        folder = path.resolve().parent
        if not folder.exists() and not path.parent.is_file():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist.")
        tempfile.TemporaryFile(dir=folder).close()
        if shutil.disk_usage(folder).free < room + size:
            raise InputError(f"{path} needs {(room + size) / 2**20:.0f} MiB free on its disk.")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from error
    return path


def write_atomically(path: PathLike, data: bytes | memoryview) -> None:
    """Replace `path` with `data` in one step."""
    target = Path(path).resolve()
    draft = hidden_beside(target, f"{uuid.uuid4().hex[:_DRAFT_ID_LENGTH]}.tmp")
    try:
        if target.exists() and not target.is_file():  # A pipe or a terminal cannot be replaced.
            target.write_bytes(data)
            return
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; it is unchanged.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # Makes the rename itself durable, where the system allows it.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other processes from changing a file. The system frees the lock of one that dies."""
    target = Path(path).resolve()
    prefix = hidden_beside(target, "").name
    try:
        lock = FileLock(hidden_beside(target, "lock")).acquire(_LOCK_SECONDS)
    except Timeout as error:
        raise InputError(f"{path} is being written by another process; try again.") from error
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from error
    with lock:
        for other in target.parent.iterdir():  # Drafts of a writer that was killed.
            if (
                other.name.startswith(prefix)
                and other.name[len(prefix) + _DRAFT_ID_LENGTH :] == ".tmp"
            ):
                other.unlink(missing_ok=True)
        yield
