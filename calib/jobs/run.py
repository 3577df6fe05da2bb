"""The whole job in one call: calibrate, solve, score and report."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.identify.calibration import Calibration, MadeForBoard, require_same_board
from calib.identify.readouts import traits_of
from calib.jobs.boards import take_board_settings
from calib.jobs.measuring import measure
from calib.jobs.reports import write_page
from calib.jobs.systems import SystemLike, load_system
from calib.jobs.validation import check_methods, solve_each
from calib.probe.allowance import Allowance
from calib.probe.factorized.readouts import choose_readout
from calib.probe.opening import DeviceLike, connect, device_files
from calib.probe.session import Session
from calib.solve.solution import Solution, most_complete
from calib.solve.time_scale import require_speedup
from calib.store.atomic import write_atomically
from calib.store.board import (
    check_board,
    has_calibrations,
    holds_another_chip,
    load_history,
    save_or_rescue,
)
from calib.store.checkpoint import checkpointed
from calib.store.destinations import check_destination
from calib.store.weights import load_weights, save_weights
from calib.systems.scores import Result
from calib.validate.score import score_each
from devices.contract import DeviceInfo

_FILE_NAMES = {
    "board": "board{}.h5",
    "weights": "weights{}.h5",
    "picture": "output{}.png",
    "report": "report{}.html",
}


@dataclass(frozen=True, eq=False)
class RunResult:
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


def run(
    system: SystemLike = "integrator",
    device: DeviceLike = "analog",
    out: PathLike = "calib-out",
    *,
    methods: Sequence[str] | None = None,
    readout: str | None = None,
    speedup: float | None = None,
) -> RunResult:
    """Calibrate a device, solve and score a system by each method, and write a report.

    Parameters
    ----------
    system : a built-in with options, a file, or a system object
    device : a spec, or an open device
    out : the folder for the board file, the weights, a picture and the report
    methods : those of `solve_weights`; by default "nominal", "identified" and "refined"
    readout : as in `calibrate`
    speedup : as in `solve_weights`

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
    require_speedup(speedup)
    system = load_system(system)
    chosen = check_methods(methods)
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}.") from error

    with connect(device) as session:
        began = session.spent
        calibration, files = _calibrate(session, Path(out), readout, device_files(device))
        solutions = solve_each(system, calibration, session, chosen, files["weights"], speedup)
        best = solutions[chosen.index(most_complete(chosen))]
        save_weights(files["weights"], best)
        results = score_each(solutions, session)
        spent = session.spent.since(began)
    best = replace(best, results=tuple(result.thinned() for result in results))
    save_weights(files["weights"], best)
    (picture,) = write_page([files["board"], files["weights"]], files["report"])
    write_atomically(files["picture"], picture)
    return RunResult(calibration, best, results, files, spent["chip_time"], spent["calls"])


def _calibrate(
    session: Session, folder: Path, readout: str | None, sources: list[str]
) -> tuple[Calibration, dict[str, Path]]:
    """Calibrate the device into the first set of files that is its own, or free."""
    chosen = choose_readout(session.info, readout)
    candidates = _possible_files(folder, session.info, sources)
    files = next(candidates)
    check_board(files["board"], session.info, chosen.traits)
    take_board_settings(files["board"], session)
    with checkpointed(files["board"]) as checkpoint, session.measuring(checkpoint, Allowance()):
        calibration = measure(session, chosen)
        # Only the measurement tells two chips with the same board id apart.
        while holds_another_chip(files["board"], calibration):
            warn(
                f"{files['board']} is of another chip with the same board id, so it is left alone."
            )
            files = next(candidates)
        save_or_rescue(files["board"], calibration)
    return calibration, files


def _possible_files(
    folder: Path, info: DeviceInfo, sources: list[str]
) -> Iterator[dict[str, Path]]:
    """Yield board.h5, weights.h5 and so on, then board-2.h5..., but for those of other boards."""
    for number in itertools.count(1):
        suffix = "" if number == 1 else f"-{number}"
        files = {role: folder / name.format(suffix) for role, name in _FILE_NAMES.items()}
        for role, path in files.items():
            check_destination(path, role if path.suffix == ".h5" else None, sources=sources)
        owners: list[MadeForBoard] = []
        if has_calibrations(files["board"]):
            owners.append(load_history(files["board"])[-1])
        if has_calibrations(files["weights"]):
            owners.append(load_weights(files["weights"]))
        if all(_is_for(owner, info) for owner in owners):
            yield files


def _is_for(owner: MadeForBoard, info: DeviceInfo) -> bool:
    try:
        require_same_board("the file", owner.info, info)
    except InputError:
        return False
    return traits_of(owner.readout).from_driver
