"""The whole job in one call: calibrate, solve, score and report."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.identify.calibration import Calibration, require_same_board
from calib.jobs.boards import calibrate
from calib.jobs.reports import write_report
from calib.jobs.systems import SystemLike, load_system
from calib.jobs.validation import check_methods, solve_each
from calib.probe.session import DeviceLike, connect
from calib.solve.solution import Solution, most_complete
from calib.store.board import has_calibrations, load_history
from calib.store.destinations import check_destination
from calib.store.weights import save_weights
from calib.systems.scores import Result
from calib.validate.score import score
from devices.contract import DeviceInfo


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `run` made. `solution` is that of the most complete method; `files` are by role."""

    calibration: Calibration
    solution: Solution
    results: list[Result]
    files: dict[str, Path]


def run(
    system: SystemLike = "integrator",
    device: DeviceLike = "analog",
    out: PathLike = "calib-out",
    *,
    methods: Sequence[str] | None = None,
    readout: str | None = None,
) -> Outcome:
    """Calibrate a device, solve and score a system by each method, and write it all to `out`."""
    from calib.report.figures import output_figure, save_figure

    system = load_system(system)
    chosen = check_methods(methods)
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}.") from error
    weights = check_destination(Path(out) / "weights.h5", "weights")
    picture = check_destination(Path(out) / "output.png")
    report = check_destination(Path(out) / "report.html")
    with connect(device) as session:
        board = _board_file(Path(out), session.info)
        calibration = calibrate(session, board, readout=readout)
        solutions = solve_each(system, calibration, session, chosen)
        best = solutions[chosen.index(most_complete(chosen))]
        save_weights(weights, best)
        results = [score(solution, session) for solution in solutions]
    best = replace(best, results=tuple(result.thinned() for result in results))
    save_weights(weights, best)
    save_figure(picture, output_figure(results))
    write_report([board, weights], report)
    files = {"board": board, "weights": weights, "picture": picture, "report": report}
    return Outcome(calibration, best, results, files)


def _board_file(folder: Path, info: DeviceInfo) -> Path:
    """Return board.h5, or board-2.h5 and so on where that belongs to another board."""
    for number in itertools.count(1):
        path = folder / ("board.h5" if number == 1 else f"board-{number}.h5")
        if not has_calibrations(path):
            break
        last = load_history(path)[-1]
        try:
            require_same_board(str(path), last.info, info)
        except InputError:
            continue
        break
    return path
