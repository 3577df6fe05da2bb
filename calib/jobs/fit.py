"""Fitting bench recordings, and filling a board file with them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.arrays import take
from calib.base.errors import InputError, require_range
from calib.base.files import PathLike, as_paths
from calib.base.progress import track
from calib.base.progress_bar import overall_bar
from calib.base.summary import Summarised
from calib.identify.recordings.bench_board import NamedCurves, bench_calibration, rates_as_drives
from calib.identify.recordings.bench_fits import fit_responses
from calib.model.calibration import Calibration
from calib.model.ids import match_ids
from calib.model.measurements import BenchResponse, FrequencyResponse, Recording
from calib.model.synapses import MAX_ORDER, Synapses
from calib.readers.formats.choice import read_table
from calib.readers.read_options import ReadOptions
from calib.readers.recordings import read_responses
from calib.readers.tuning_table import read_tuning
from calib.store.board import has_calibrations, load_board, update_board
from calib.store.destinations import check_destination

# A time, or a time and a size.
Event = float | tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Summarised):
    """What `fit` found.

    Attributes
    ----------
    synapses : one for each output of each recording
    used : for each file, which columns and units were taken
    """

    synapses: Synapses
    used: tuple[str, ...]
    recordings: tuple[Recording, ...]
    frequency_responses: tuple[FrequencyResponse, ...] = ()

    @property
    def responses(self) -> tuple[BenchResponse, ...]:
        """All that was fitted, in time and in frequency."""
        return (*self.recordings, *self.frequency_responses)

    def summary(self) -> dict[str, str]:
        return {"files": f"{len(self.used):,}", **self.synapses.summary()}

    def plot(self) -> Any:
        from calib.report.recording_figures import waveform_fits

        return waveform_fits(self.synapses, self.responses)


@overall_bar()
def fit(
    files: PathLike | Sequence[PathLike],
    *,
    time: str | int | None = None,
    input: str | int | None = None,
    outputs: Sequence[str | int] = (),
    dt: float | None = None,
    window: tuple[float, float] | None = None,
    step_at: float | None = None,
    impulses_at: Sequence[Event] = (),
    order: int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    stimulus: PathLike | None = None,
    spikes: bool = False,
    tuning: PathLike | None = None,
    plot: PathLike | None = None,
    board: PathLike | None = None,
    steps_at: Sequence[Event] = (),
    period: float | None = None,
    input_shape: str | None = None,
    sheet: str | int | None = None,
) -> FitResult:
    """Fit the synapses in bench recordings.

    Parameters
    ----------
    files : one recording, or several
    time, input, outputs : columns, by header or by position from 1; worked out if not given
    dt : seconds between samples, in place of a time column
    window : the first and last time to use, in seconds; for a frequency response, in Hz
    step_at : the time of a unit step, if the input was not recorded
    impulses_at : the times of unit impulses, or (time, area)
    steps_at : the times at which the input goes to 1, 0, 1..., or (time, level)
    period : the seconds after which those repeat; with `step_at`, the input is a square wave
    input_shape : "held" or "smooth", between the input's samples; told from the data if not given
    sheet : of a workbook, by name or by position from 1
    order : the number of poles; chosen from the data if not given
    time_unit, decimal : the time column's unit and the decimal mark, if the file leaves them open
    stimulus : a file with the input that was played, on the recordings' clock
    spikes : the files list spikes, (time, neuron); a header that says so is enough
    tuning : a table of tuning curves, which solving needs and which straightens spike rates
    plot : a PNG, SVG or PDF file for the fits and their residuals
    board : a board file to add the fits to; synapses from its earlier recordings are kept

    Returns
    -------
    A `FitResult`. A doubtful fit raises nothing, but gets a status other than "ok".

    Raises
    ------
    InputError : if a file cannot be read, or leaves open which column is which

    Examples
    --------
    >>> import numpy as np
    >>> times = np.linspace(-0.02, 0.2, 400)
    >>> rise = 1 - np.exp(-times.clip(0) / 0.03)
    >>> np.savetxt("step.csv", np.c_[times, rise], delimiter=",", header="time,v", comments="")
    >>> calib.fit("step.csv", step_at=0).synapses.lag.round(3)
    array([0.03])
    """
    paths = as_paths(files)
    _check_arguments(paths, order, plot, board, [path for path in (stimulus, tuning) if path])
    if step_at is not None and len(steps_at):
        raise InputError("give only one of --step-at and --steps-at.")
    curves = None if tuning is None else read_tuning(tuning, decimal)
    options = ReadOptions(
        time=time,
        input=input,
        outputs=(outputs,) if isinstance(outputs, str | int) else tuple(outputs),
        dt=dt,
        time_unit=time_unit,
        decimal=decimal,
        window=window,
        sheet=sheet,
        steps=_events(steps_at if step_at is None else [step_at], default_sizes=(1, 0)),
        impulses=_events(impulses_at, default_sizes=(1,)),
        period=period,
        stimulus=None if stimulus is None else read_table(stimulus, decimal, purpose="stimulus"),
        input_shape=input_shape,
        spikes=spikes,
    )
    result = _fit_files(paths, options, order, curves)
    if board is not None:
        result = _add_to_board(board, result, order, curves)
    if plot is not None:
        from calib.report.figures import save_figure
        from calib.report.recording_figures import waveform_fits

        save_figure(plot, waveform_fits(result.synapses, result.responses))
    return result


def _events(
    events: Sequence[Event], default_sizes: tuple[int, ...]
) -> tuple[tuple[float, float], ...]:
    """Return (time, size) for each event, in order. Those without a size take the next default."""
    listed = sorted(np.ravel(event).astype(float).tolist() for event in events)
    if any(len(event) not in (1, 2) for event in listed):
        raise InputError("a step or an impulse is a time, or a time and a size.")
    sized = [(*event, size) for event, size in zip(listed, itertools.cycle(default_sizes))]
    return tuple((time, float(size)) for time, size, *_ in sized)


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
) -> FitResult:
    files = [read_responses(path, options) for path in track(paths, "Reading", 0.1)]
    responses = _with_distinct_ids([file.responses for file in files], paths)
    if curves is not None:
        responses = [
            rates_as_drives(r, curves) if isinstance(r, Recording) and r.from_spikes else r
            for r in responses
        ]
    return FitResult(
        synapses=fit_responses(responses, order),
        used=tuple(file.used for file in files),
        recordings=tuple(r for r in responses if isinstance(r, Recording)),
        frequency_responses=tuple(r for r in responses if not isinstance(r, Recording)),
    )


def _with_distinct_ids(
    files: list[list[BenchResponse]], paths: list[PathLike]
) -> list[BenchResponse]:
    """Return all files' responses, with each file's name before its ids if any id is used twice."""

    def are_distinct(responses: list[BenchResponse]) -> bool:
        ids = [name for response in responses for name in response.ids]
        return len(set(ids)) == len(ids)

    as_named = [response for file in files for response in file]
    if are_distinct(as_named):
        return as_named
    renamed = [
        replace(r, ids=np.char.add(f"{Path(path).with_suffix('').as_posix()}:", r.ids))
        for path, file in zip(paths, files)
        for r in file
    ]
    if not are_distinct(renamed):
        raise InputError("a file or a column is given twice.")
    return renamed


def _add_to_board(
    board: PathLike, result: FitResult, order: int | None, curves: NamedCurves | None
) -> FitResult:
    """Save the fits, and return them with the statuses that their tuning curves gave them."""

    made: list[Calibration] = []

    def merged() -> Calibration:
        earlier = load_board(board) if has_calibrations(board) else None
        name = Path(board).stem or "board"
        made.append(bench_calibration(name, result.synapses, result.responses, curves, earlier))
        return replace(made[0], settings={"order": order, "used": list(result.used)})

    update_board(board, merged, len(result.synapses))
    if curves is None:
        return result
    saved = made[0].synapses
    return replace(result, synapses=take(saved, match_ids(result.synapses.ids, saved.ids)))
