"""Writing files so that a kill or a full disk leaves the old one whole."""

import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

from calib.base.errors import InputError
from calib.base.files import PathLike

_DRAFT_ID_LENGTH = 8

# On Windows, a reader or a virus scanner keeps a file from being replaced. These waits, in seconds,
# outlast most of them.
_REPLACE_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5, 2.0)


def hidden_beside(target: Path, ending: str) -> Path:
    """Return .NAME.ending in the folder of `target`, within the 255 characters of a file name."""
    return target.with_name(f".{target.name[:200]}.{ending}")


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
        _replace(draft, target)
    except PermissionError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; it is unchanged. "
            "Close any program that has it open."
        ) from error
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


def _replace(draft: Path, target: Path) -> None:
    for pause in _REPLACE_PAUSES:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(draft, target)


def remove_drafts(target: Path) -> None:
    """Remove the drafts of writers that were killed. The caller must hold the file's lock."""
    prefix = hidden_beside(target, "").name
    for other in target.parent.iterdir():
        ending = other.name[len(prefix) + _DRAFT_ID_LENGTH :]
        if other.name.startswith(prefix) and ending == ".tmp":
            other.unlink(missing_ok=True)
