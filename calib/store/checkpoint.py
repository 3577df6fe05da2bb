"""Keeping each measurement as it is made, so that an interrupted job resumes where it stopped."""

import hashlib
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from calib.base.errors import InputError, NoUsableNeuronError
from calib.base.files import PathLike
from calib.base.hdf5 import open_hdf5
from calib.base.progress import warn
from calib.identify.identity import repeats
from calib.model.measurements import Spectrum
from calib.store.atomic import hidden_beside
from calib.store.locks import lock_if_free
from calib.store.records import editing, read_record, write_record
from devices.contract import Spikes

Measurement = TypeVar("Measurement", Spectrum, Spikes)

# Older measurements are made again, since the chip may have drifted from them.
MAX_AGE_HOURS = 6


class CheckpointFolder:
    """Measurements by their place in the job and by what was asked of the device.

    Stimuli are seeded, so the same command makes the same requests in the same order.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._count = 0
        self._resumed = False

    def recall(
        self, request: tuple[Any, ...], kind: type[Measurement], measure: Callable[[], Measurement]
    ) -> Measurement:
        """Return the stored answer to `request`; or measure it, and store it."""
        self._count += 1
        digest = hashlib.sha256()
        for part in request:
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        path = self._folder / f"{self._count}-{digest.hexdigest()[:24]}.h5"
        stored = _read_if_recent(path, kind)
        if stored is not None and self._resumed:
            return stored
        found = measure()
        if stored is not None:
            # The first measurement is made again, since the chip may have been changed meanwhile.
            if repeats(stored, found):
                self._resumed = True
                advice = f"to start afresh, delete {self._folder}"
                warn(f"resuming an interrupted job; {advice}.", at_once=True)
                return stored
            warn(
                "an interrupted job left measurements of another chip, or of this one in another "
                "state. They are not used; this job starts afresh.",
                at_once=True,
            )
            shutil.rmtree(self._folder, ignore_errors=True)
        # A checkpoint that cannot be written must not cost the measurement.
        with suppress(InputError, OSError), editing(path, "checkpoint", keep=False) as file:
            self._folder.mkdir(exist_ok=True)
            write_record(file, found)
        return found


def _read_if_recent(path: Path, kind: type[Measurement]) -> Measurement | None:
    with suppress(OSError, InputError):
        if time.time() - path.stat().st_mtime < 3600 * MAX_AGE_HOURS:
            with open_hdf5(path) as file:
                return read_record(file, kind)
    return None


@contextmanager
def checkpointed(board: PathLike | None) -> Iterator[CheckpointFolder | None]:
    """Yield the checkpoint beside a board file, and remove it once the job has run to its end."""
    if board is None:
        yield None
        return
    folder = hidden_beside(Path(board).resolve(), "resume")
    lock = lock_if_free(Path(f"{folder}.lock"))
    if lock is None:  # Another job on this board owns it; this one goes without.
        yield None
        return
    with lock:
        try:
            yield CheckpointFolder(folder)
        except NoUsableNeuronError:  # The next job must measure the mended chip.
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
