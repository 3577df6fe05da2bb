"""Board files: every calibration of one board."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py

from calib.base.errors import InputError
from calib.base.file_format import open_checked
from calib.base.files import PathLike
from calib.identify.calibration import Calibration, require_same_board
from calib.store.atomic import check_destination, locked
from calib.store.records import editing, read_record, require_rows, write_array, write_record
from devices.contract import DeviceInfo

_BYTES_PER_NEURON = 2000
_BRIEF: dict[str, Any] = {"tuning": None, "evidence": None, "recordings": ()}


def has_calibrations(path: PathLike) -> bool:
    """Return whether there is anything at `path`; an empty file is a place for a new board."""
    return os.path.isfile(path) and os.path.getsize(path) > 0


def load_board(path: PathLike, calibration: int | str | None = None) -> Calibration:
    """Return a calibration: the latest, or the one with this number (from 1) or id."""
    with open_checked(path, "board") as file:
        groups = _groups(file)
        if calibration is None:
            return _read(groups[-1])
        for number, group in enumerate(groups, 1):
            if str(calibration) in (str(number), group.attrs["id"].decode()):
                return _read(group)
    raise InputError(f'{path} has calibrations 1 to {len(groups)}, but no "{calibration}".')


def load_history(path: PathLike) -> list[Calibration]:
    """Return every calibration, oldest first, without tuning curves or raw measurements."""
    with open_checked(path, "board") as file:
        return [_read(group, **_BRIEF) for group in _groups(file)]


def _groups(file: h5py.File) -> list[h5py.Group]:
    found = file["calibrations"]
    return [found[key] for key in sorted(found, key=int)]


def _read(group: h5py.Group, **given: Any) -> Calibration:
    calibration = read_record(group, Calibration, **given)
    for part in (calibration.synapses, calibration.tuning):
        if part is not None:
            require_rows(part, calibration.info.n_neurons)
    return calibration


def check_board(path: PathLike, info: DeviceInfo, readout: str) -> None:
    """Make sure that a calibration of this device could be added to `path`."""
    check_destination(path, "board", info.n_neurons * _BYTES_PER_NEURON)
    if not has_calibrations(path):
        return
    with open_checked(path, "board") as file:
        last = _read(_groups(file)[-1], **_BRIEF)
    if (last.readout == "bench") != (readout == "bench"):
        kind = "bench recordings" if last.readout == "bench" else "calibrations made by a driver"
        raise InputError(f'{path} holds {kind} of board "{last.info.board_id}"; use another file.')
    require_same_board(str(path), last.info, readout, info)


def save_board(path: PathLike, calibration: Calibration) -> int:
    """Add `calibration` to a board file, making it if need be, and return its number."""
    return update_board(path, lambda: calibration)[0]


def update_board(path: PathLike, make: Callable[[], Calibration]) -> tuple[int, Calibration]:
    """Add what `make` returns. It is called while no other process can change the file."""
    with locked(path):
        calibration = make()
        check_board(path, calibration.info, calibration.readout)
        with editing(Path(path), "board", keep=has_calibrations(path)) as file:
            calibrations = file.require_group("calibrations")
            number = max(map(int, calibrations), default=0) + 1
            group = calibrations.create_group(str(number))
            write_record(group, calibration)
            # Derived, and stored for readers that do not use this package.
            for name in ("coefficients", "time_constants"):
                write_array(group["synapses"], name, getattr(calibration.synapses, name))
    return number, calibration


def save_or_rescue(path: PathLike, calibration: Calibration) -> None:
    """Save a fresh measurement; if that fails, keep it elsewhere and say where."""
    try:
        save_board(path, calibration)
    except InputError as error:
        for folder in (tempfile.gettempdir(), Path.home()):
            spare = Path(folder) / f"calib-rescued-{calibration.id}.h5"
            try:
                save_board(spare, calibration)
            except InputError:
                continue
            raise InputError(f"{error} The new calibration was saved to {spare}.") from error
        raise
