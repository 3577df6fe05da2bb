"""Fitting bench recordings, and filling a board file with them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.base.arrays import Array, join, take
from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import track, warn
from calib.bench.formats import read_table
from calib.bench.recordings import Reading, to_recording
from calib.bench.tuning_table import read_tuning
from calib.identify.calibration import Calibration
from calib.identify.ids import match_ids
from calib.identify.measurements import Recording
from calib.identify.operating_points import drives_behind
from calib.identify.recording_fits import fit_recordings
from calib.identify.synapses import MAX_ORDER, Synapses
from calib.identify.tuning import Tuning, is_flat
from calib.store.atomic import check_destination
from calib.store.board import has_calibrations, load_board, update_board
from devices.contract import DeviceInfo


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
    stimulus: PathLike | None = None,
    spikes: bool = False,
    tuning: PathLike | None = None,
    plot: PathLike | None = None,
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
    stimulus : a file with the input that was played, on the recordings' clock
    spikes : the files list spikes, (time, neuron); a header that says so is enough
    tuning : a table of tuning curves, which solving needs and which straightens spike rates
    plot : a PNG, SVG or PDF file for the fits and their residuals
    board : a board file to add the fits to; synapses from its earlier recordings are kept
    """
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise InputError("name at least one file to fit.")
    if order is not None:
        require_range("order", order, 1, MAX_ORDER)
    if board is not None:
        check_destination(board, "board")
    if plot is not None:
        from calib.report.figures import picture_kind

        picture_kind(check_destination(plot, sources=paths))
    curves = None if tuning is None else read_tuning(tuning, decimal)
    chosen = (outputs,) if isinstance(outputs, str | int) else tuple(outputs)
    played = None if stimulus is None else read_table(stimulus, decimal)
    reading = Reading(
        time, input, chosen, dt, time_unit, window, step_at, tuple(impulses_at), played, spikes
    )
    recordings, used = zip(
        *(to_recording(read_table(p, decimal), reading) for p in track(paths, "Reading"))
    )
    ids = np.concatenate([recording.ids for recording in recordings])
    if len(set(ids)) < len(ids):
        recordings = tuple(
            replace(r, ids=np.char.add(f"{Path(p).with_suffix('').as_posix()}:", r.ids))
            for p, r in zip(paths, recordings)
        )
        if len({str(name) for r in recordings for name in r.ids}) < len(ids):
            raise InputError("a file or a column is given twice.")
    if curves is not None:
        recordings = tuple(_straightened(r, *curves) if r.from_spikes else r for r in recordings)
    result = Fit(
        fit_recordings(recordings, order),
        used,
        recordings,
    )
    if board is not None:
        update_board(board, lambda: _merged(result, board, order, curves))
    if plot is not None:
        from calib.report.figures import save_figure
        from calib.report.recording_figures import waveform_fits

        save_figure(plot, waveform_fits(result.synapses, recordings))
    return result


def _straightened(recording: Recording, ids: Array, tuning: Tuning) -> Recording:
    """Return rates as the drives that give them, where a neuron's curve is known."""
    rows = match_ids(recording.ids, ids)
    drives = drives_behind(take(tuning, rows), recording.outputs)
    return replace(recording, outputs=np.where(rows >= 0, drives, recording.outputs))


def _with_curves(
    synapses: Synapses, sources: list[tuple[Array, Tuning]]
) -> tuple[Synapses, Tuning | None]:
    """Give each synapse its curve from the last source that has one; without one it
    cannot be used.
    """
    if not sources:
        return synapses, None
    rows, start = np.full(len(synapses), -1), 0
    for ids, _ in sources:
        found = match_ids(synapses.ids, ids)
        rows, start = np.where(found >= 0, start + found, rows), start + len(ids)
    tuning = take(join([curves for _, curves in sources]), rows)
    if (rows < 0).any():
        lacking = ", ".join(synapses.ids[rows < 0][:3])
        warn(
            f"{(rows < 0).sum()} synapses ({lacking}...) have no tuning curve; the curves are "
            f"for {', '.join(sources[-1][0][:3])}..."
        )
    fitted = synapses.ok | (synapses.status == "untuned")
    status = np.where(rows < 0, "untuned", np.where(is_flat(tuning), "dead", "ok"))
    tuning = replace(tuning, rates=tuning.rates * (rows >= 0)[:, None])
    return replace(synapses, status=np.where(fitted, status, synapses.status)), tuning


def _merged(
    result: Fit, board: PathLike, order: int | None, curves: tuple[Array, Tuning] | None
) -> Calibration:
    """Return a calibration of the new synapses, and of the board's others as they were."""
    synapses, name = result.synapses, Path(board).stem or "board"
    earlier = load_board(board) if has_calibrations(board) else None
    sources = [] if curves is None else [curves]
    if earlier is not None and earlier.readout == "bench":
        if earlier.tuning is not None:
            tuned = earlier.synapses.status != "untuned"
            sources[:0] = [(earlier.synapses.ids[tuned], take(earlier.tuning, tuned))] * bool(
                tuned.any()
            )
        name = earlier.info.board_id
        both = join([earlier.synapses, synapses])
        latest = {id_: row for row, id_ in enumerate(both.ids)}
        synapses = take(both, np.array(list(latest.values())))
    recordings = result.recordings
    synapses, tuning = _with_curves(synapses, sources)
    step = float(np.median(np.diff(np.unique(recordings[0].times))))
    taus = synapses.time_constants[synapses.ok, 0]
    typical = float(np.median(taus)) if len(taus) else step
    info = DeviceInfo(name, len(synapses), np.clip(step, 1e-9, 1), np.clip(typical, 1e-9, 100))
    settings = {"order": order, "used": list(result.used)}
    return Calibration(info, "bench", synapses, tuning, recordings=recordings, settings=settings)
