"""The whole job in one call: calibrate, solve, score and report."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import portion, warn
from calib.base.progress_bar import overall_bar
from calib.base.summary import Summarised
from calib.jobs.boards import take_board_settings
from calib.jobs.measuring import measure, measuring, require_usable
from calib.jobs.refinement import rescuing
from calib.jobs.reports import write_page
from calib.jobs.systems import SystemLike, load_system
from calib.jobs.validation import check_methods, solve_each
from calib.model.calibration import Calibration, MadeForBoard, require_same_board
from calib.model.readouts import traits_of
from calib.probe.factorized.readouts import choose_readout
from calib.probe.opening import DeviceLike, connect, device_files
from calib.probe.session import Session
from calib.solve.solution import Solution, most_complete
from calib.solve.solver import SolveOptions
from calib.store.atomic import write_atomically
from calib.store.board import (
    check_board,
    has_calibrations,
    holds_another_chip,
    load_history,
    save_or_rescue,
)
from calib.store.destinations import check_destination
from calib.store.weights import load_weights, save_weights
from calib.systems.scores import Result, fails
from calib.systems.stored import restore
from calib.validate.score import score_each
from devices.data_sheets import DeviceInfo

_RESULT_NAMES = {"weights": "weights{}.h5", "picture": "output{}.png", "report": "report{}.html"}
# Two readings of one script have ideal outputs within this NRMSE.
_SAME_OUTPUT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class RunResult(Summarised):
    """What `run` made.

    Attributes
    ----------
    solution : the weights of the most complete method
    results : the score of each method
    files : "board", "weights", "picture" and "report"
    total_chip_time, total_calls : the seconds on the chip, and the calls to its driver, in all
    """

    calibration: Calibration
    solution: Solution
    results: list[Result]
    files: dict[str, Path]
    total_chip_time: float = 0.0
    total_calls: int = 0

    def summary(self) -> dict[str, str]:
        scores = {result.method: f"NRMSE {result.nrmse:.3f}" for result in self.results}
        return self.solution.summary() | scores | {"report": str(self.files["report"])}

    def plot(self) -> Any:
        return self.solution.plot()


@overall_bar()
def run(
    system: SystemLike = "integrator",
    device: DeviceLike = "analog",
    out: PathLike = "calib-out",
    *,
    methods: Sequence[str] | None = None,
    readout: str | None = None,
    speedup: float | None = None,
    max_nrmse: float | None = None,
) -> RunResult:
    """Calibrate a device, solve and score a system by each method, and write a report.

    Parameters
    ----------
    system : a built-in with options, a file, or a system object
    device : a spec, or an open device
    out : the folder for the board file, the weights, a picture and the report. Those of another
        board or system are kept, and the new ones are numbered.
    methods : those of `solve_weights`; by default "nominal", "identified" and "refined"
    readout : as in `calibrate`
    speedup, max_nrmse : as in `solve_weights`. Weights that fail replace no usable ones.

    Returns
    -------
    A `RunResult`.

    Raises
    ------
    InputError : if an argument is bad, or `out` cannot be written
    CheckError : if the most complete method's weights could not work
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> done = calib.run("integrator", "analog,neurons=100", methods=["nominal", "identified"])
    >>> [result.method for result in done.results]
    ['nominal', 'identified']
    >>> done.files["report"].name
    'report.html'
    """
    options = SolveOptions(speedup=speedup)
    require_range("max_nrmse", max_nrmse or 0, 0)
    system = load_system(system)
    chosen = check_methods(methods)
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}.") from error

    folder, sources = Path(out), device_files(device)
    with connect(device) as session:
        began = session.spent
        spare = next(
            x for x in _result_files(folder, sources) if not has_calibrations(x["weights"])
        )
        with portion(0.35):
            calibration, board = _calibrate(session, folder, readout)
        with portion(0.65):
            solutions = solve_each(system, calibration, session, chosen, options, spare["weights"])
        judged = most_complete(chosen)
        with rescuing(lambda: solutions[judged], spare["weights"]):
            results = score_each(solutions, session)
        spent = session.spent.since(began)
    best = solutions[judged]
    # If refinement did not help, its weights are the identified ones, and so is their score.
    shown = {result.method: result for result in results}
    shown[best.method] = replace(shown.pop(judged), method=best.method)
    best = replace(best, results=tuple(result.thinned() for result in shown.values()))
    has_failed = fails(best.nrmse, max_nrmse)
    files = {"board": board} | next(
        x
        for x in _result_files(folder, sources)
        if _may_replace(x["weights"], best, board, has_failed)
    )
    save_weights(files["weights"], best)
    (picture,) = write_page([board, files["weights"]], files["report"]).pictures
    write_atomically(files["picture"], picture)
    return RunResult(calibration, best, results, files, spent["chip_time"], spent["calls"])


def _suffixes() -> Iterator[str]:
    return ("" if number == 1 else f"-{number}" for number in itertools.count(1))


def _calibrate(session: Session, folder: Path, readout: str | None) -> tuple[Calibration, Path]:
    """Calibrate the device into the first board file that is its own, or free."""
    chosen = choose_readout(session.info, readout)
    candidates = _board_files(folder, session.info)
    board = next(candidates)
    check_board(board, session.info, chosen.traits)
    take_board_settings(board, session)
    with measuring(session, board):
        calibration = require_usable(measure(session, chosen))
        # Only the measurement tells two chips with the same board id apart.
        while holds_another_chip(board, calibration):
            warn(f"{board} is of another chip with the same board id, so it is left alone.")
            board = next(candidates)
        save_or_rescue(board, calibration)
    return calibration, board


def _board_files(folder: Path, info: DeviceInfo) -> Iterator[Path]:
    """Yield board.h5, board-2.h5 and so on, but for those of other boards."""
    for suffix in _suffixes():
        path = check_destination(folder / f"board{suffix}.h5", "board")
        if not has_calibrations(path) or _is_for(load_history(path)[-1], info):
            yield path


def _result_files(folder: Path, sources: list[str]) -> Iterator[dict[str, Path]]:
    """Yield weights.h5, output.png and report.html, then weights-2.h5 and so on."""
    for suffix in _suffixes():
        files = {role: folder / name.format(suffix) for role, name in _RESULT_NAMES.items()}
        for role, path in files.items():
            check_destination(path, role if path.suffix == ".h5" else None, sources=sources)
        yield files


def _may_replace(path: Path, new: Solution, board: Path, has_failed: bool) -> bool:
    """Return whether a weights file is free, or holds an earlier try at the same job."""
    if not has_calibrations(path):
        return True
    old = load_weights(path)
    is_of_chip = old.calibration_id in {past.id for past in load_history(board)}
    return is_of_chip and _is_same_system(old, new) and (old.verdict == "bad" or not has_failed)


def _is_same_system(stored: Solution, new: Solution) -> bool:
    """Python code is known by its name, and by what it makes of its task."""
    first, second = stored.task_ideal, new.task_ideal
    if first is None or second is None:
        return restore(new.system.describe()).describe() == stored.system.describe()
    return (
        stored.system.name == new.system.name
        and first.output.shape == second.output.shape
        and first.error(second.output) < _SAME_OUTPUT
    )


def _is_for(owner: MadeForBoard, info: DeviceInfo) -> bool:
    try:
        require_same_board("the file", owner.info, info)
    except InputError:
        return False
    return traits_of(owner.readout).from_driver
