"""Fitting bench recordings, and filling a board file with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike, as_paths
from calib.base.progress import track
from calib.bench.formats import read_table
from calib.bench.recordings import ReadOptions, to_recording
from calib.bench.tuning_table import read_tuning
from calib.identify.bench_board import NamedCurves, bench_calibration, rates_as_drives
from calib.identify.calibration import Calibration
from calib.identify.measurements import Recording
from calib.identify.recording_fits import fit_recordings
from calib.identify.synapses import MAX_ORDER, Synapses
from calib.store.board import has_calibrations, load_board, update_board
from calib.store.destinations import check_destination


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
    time_unit, decimal : the time column's unit and the decimal mark, if the file leaves them open
    stimulus : a file with the input that was played, on the recordings' clock
    spikes : the files list spikes, (time, neuron); a header that says so is enough
    tuning : a table of tuning curves, which solving needs and which straightens spike rates
    plot : a PNG, SVG or PDF file for the fits and their residuals
    board : a board file to add the fits to; synapses from its earlier recordings are kept
    """
    paths = as_paths(files)
    _check_arguments(paths, order, plot, board, [path for path in (stimulus, tuning) if path])
    curves = None if tuning is None else read_tuning(tuning, decimal)
    options = ReadOptions(
        time=time,
        input=input,
        outputs=(outputs,) if isinstance(outputs, str | int) else tuple(outputs),
        dt=dt,
        time_unit=time_unit,
        decimal=decimal,
        window=window,
        step_at=step_at,
        impulses_at=tuple(impulses_at),
        stimulus=None if stimulus is None else read_table(stimulus, decimal),
        spikes=spikes,
    )
    result = _fit_files(paths, options, order, curves)
    if board is not None:
        _add_to_board(board, result, order, curves)
    if plot is not None:
        from calib.report.figures import save_figure
        from calib.report.recording_figures import waveform_fits

        save_figure(plot, waveform_fits(result.synapses, result.recordings))
    return result


def _check_arguments(
    paths: list[PathLike],
    order: int | None,
    plot: PathLike | None,
    board: PathLike | None,
    also_read: list[PathLike],
) -> None:
    if not paths:
        raise InputError("name at least one file to fit.")
    if order is not None:
        require_range("order", order, 1, MAX_ORDER)
    if board is not None:
        check_destination(board, "board")
    if plot is not None:
        from calib.report.figures import picture_kind

        picture_kind(check_destination(plot, sources=[*paths, *also_read]))


def _fit_files(
    paths: list[PathLike], options: ReadOptions, order: int | None, curves: NamedCurves | None
) -> Fit:
    read = [
        to_recording(read_table(path, options.decimal), options) for path in track(paths, "Reading")
    ]
    recordings, used = zip(*read)
    recordings = _with_distinct_ids(recordings, paths)
    if curves is not None:
        recordings = tuple(rates_as_drives(r, curves) if r.from_spikes else r for r in recordings)
    return Fit(fit_recordings(recordings, order), used, recordings)


def _with_distinct_ids(
    recordings: tuple[Recording, ...], paths: list[PathLike]
) -> tuple[Recording, ...]:
    """Put each file's name before its ids, if any id is used twice."""

    def are_distinct(recordings: tuple[Recording, ...]) -> bool:
        ids = [name for recording in recordings for name in recording.ids]
        return len(set(ids)) == len(ids)

    if are_distinct(recordings):
        return recordings
    prefixes = [f"{Path(path).with_suffix('').as_posix()}:" for path in paths]
    renamed = tuple(replace(r, ids=np.char.add(p, r.ids)) for p, r in zip(prefixes, recordings))
    if not are_distinct(renamed):
        raise InputError("a file or a column is given twice.")
    return renamed


def _add_to_board(
    board: PathLike, result: Fit, order: int | None, curves: NamedCurves | None
) -> None:
    def merged() -> Calibration:
        earlier = load_board(board) if has_calibrations(board) else None
        name = Path(board).stem or "board"
        calibration = bench_calibration(name, result.synapses, result.recordings, curves, earlier)
        return replace(calibration, settings={"order": order, "used": list(result.used)})

    update_board(board, merged, len(result.synapses))
