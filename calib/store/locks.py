"""Keeping two processes from changing one file."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.store.atomic import hidden_beside, remove_drafts

_LOCK_SECONDS = 120
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


def has_system_locks(folder: Path) -> bool:
    """Return whether the folder's file system has `flock`, which some network drives lack."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _NO_LOCKS
    return True


def warn_without_locks(path: PathLike) -> None:
    """Say so if a file cannot be locked by the system."""
    if not has_system_locks(Path(path).resolve().parent):
        warn(
            f"the file system of {path} has no locks (flock), so a marker file stands in for one. "
            "Run one job at a time on this file."
        )


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other processes from changing a file. The system frees the lock of one that dies."""
    target = Path(path).resolve()
    lock: FileLock | SoftFileLock
    if has_system_locks(target.parent):
        lock = FileLock(hidden_beside(target, "lock"))
        remedy = "try again"
    else:
        lock = SoftFileLock(hidden_beside(target, "busy"))
        remedy = f"try again or, if that process was killed, delete {lock.lock_file}"
    try:
        held = lock.acquire(_LOCK_SECONDS)
    except Timeout as error:
        raise InputError(f"{path} is being written by another process; {remedy}.") from error
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from error
    with held:
        remove_drafts(target)
        yield


def lock_if_free(path: Path) -> AbstractContextManager | None:
    """Return a lock that is now held, or None if another process has it."""
    if not has_system_locks(path.parent):
        return nullcontext()  # A marker would outlive the kills after which a job must resume.
    try:
        return FileLock(path).acquire(0)
    except OSError:
        return None
