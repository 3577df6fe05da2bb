"""Paths, and the checks that every reader makes before it opens a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Union

from calib.base.errors import InputError

PathLike = Union[str, os.PathLike]


def require_file(path: PathLike, max_bytes: int | None = None) -> Path:
    """Return `path` if it is an ordinary, readable file within the size limit."""
    path = Path(path)
    try:
        if not path.exists():
            # In double quotes, TOML and Python read the \t of "C:\temp" as a tab.
            has_escapes = not str(path).isprintable()
            hint = "; write a Windows path with / between its folders" if has_escapes else ""
            raise InputError(f"{path} does not exist{hint}.")
        if not path.is_file():
            raise InputError(f"{path} is not a file.")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    if max_bytes is not None and size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MiB.")
    return path


def as_paths(files: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """Return one path, or several, as a list."""
    return [files] if isinstance(files, (str, os.PathLike)) else list(files)
