"""Fitting bench recordings, and filling a board file with them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.arrays import join, take
from calib.identify.bench import fit_recording
from calib.identify.evidence import Recording
from calib.identify.results import MAX_ORDER, Calibration, Synapses
from calib.store.atomic import check_destination
from calib.store.bench import Reading, to_recording
from calib.store.board import has_calibrations, load_board, update_board
from calib.store.table import read_text_table
from devices.contract import DeviceInfo
from devices.errors import InputError, require_range
from devices.textfile import PathLike


@dataclass(frozen=True, eq=False)
class Fit:
    """The synapses in some recordings. `used` says, for each file, which columns and units."""

    synapses: Synapses
    used: tuple[str, ...]
    recordings: tuple[Recording, ...]


def fit(
    files: PathLike | Sequence[PathLike],
    *,
    time: str | int | None = None,
    input: str | int | None = None,
    outputs: Sequence[str | int] = (),
    dt: float | None = None,
    window: tuple[float, float] | None = None,
    step_at: float | None = None,
    impulses_at: Sequence[float] = (),
    order: int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    board: PathLike | None = None,
) -> Fit:
    """Fit the synapses in bench recordings.

    Parameters
    ----------
    time, input, outputs : columns, by header or by position from 1; worked out if not given
    dt : seconds between samples, in place of a time column
    window : the first and last time to use, in seconds
    step_at, impulses_at : the input, if it was not recorded
    order : the number of poles; chosen from the data if not given
    time_unit, decimal : the time column's unit and the decimal mark, where the file leaves them
        open
    board : a board file to add the fits to; synapses from its earlier recordings are kept
    """
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise InputError("name at least one file to fit.")
    if order is not None:
        require_range("order", order, 1, MAX_ORDER)
    if board is not None:
        check_destination(board, "board")
    chosen = (outputs,) if isinstance(outputs, str | int) else tuple(outputs)
    reading = Reading(time, input, chosen, dt, time_unit, window, step_at, tuple(impulses_at))
    recordings, used = zip(*(to_recording(read_text_table(p, decimal), reading) for p in paths))
    ids = np.concatenate([recording.ids for recording in recordings])
    if len(set(ids)) < len(ids):
        recordings = tuple(
            replace(r, ids=np.char.add(f"{Path(p).with_suffix('').as_posix()}:", r.ids))
            for p, r in zip(paths, recordings)
        )
        if len({str(name) for r in recordings for name in r.ids}) < len(ids):
            raise InputError("a file or a column is given twice.")
    result = Fit(join([fit_recording(r, order) for r in recordings]), used, recordings)
    if board is not None:
        update_board(board, lambda: _merged(result, board, order))
    return result


def _merged(result: Fit, board: PathLike, order: int | None) -> Calibration:
    """Return a calibration of the new synapses, and of the board's others as they were."""
    synapses, name = result.synapses, Path(board).stem or "board"
    earlier = load_board(board) if has_calibrations(board) else None
    if earlier is not None and earlier.readout == "bench":
        name = earlier.info.board_id
        both = join([earlier.synapses, synapses])
        latest = {id_: row for row, id_ in enumerate(both.ids)}
        synapses = take(both, np.array(list(latest.values())))
    recordings = result.recordings
    step = float(np.median(np.diff(np.unique(recordings[0].times))))
    taus = synapses.time_constants[synapses.ok, 0]
    typical = float(np.median(taus)) if len(taus) else step
    info = DeviceInfo(name, len(synapses), np.clip(step, 1e-9, 1), np.clip(typical, 1e-9, 100))
    settings = {"order": order, "used": list(result.used)}
    return Calibration(info, "bench", synapses, recordings=recordings, settings=settings)
