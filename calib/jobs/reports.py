"""Writing the report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from calib.base.errors import InputError
from calib.base.file_format import kind_of
from calib.base.files import PathLike, as_paths
from calib.base.progress import stage
from calib.jobs.solve import with_script
from calib.jobs.systems import SystemLike
from calib.jobs.validation import score_stored
from calib.probe.opening import DeviceLike, connect, device_files
from calib.solve.solution import Solution
from calib.store.atomic import write_atomically
from calib.store.board import load_board, load_history
from calib.store.destinations import check_destination
from calib.store.weights import load_weights


def write_report(
    files: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    device: DeviceLike | None = None,
    system: SystemLike | None = None,
) -> None:
    """Write one self-contained HTML page on board and weights files.

    Parameters
    ----------
    files : one, or several of either kind
    out : the page to write
    device : score the weights on it afresh; otherwise the scores that `run` stored are shown
    system : the Python code that the weights were solved from, to score them with it

    Raises
    ------
    InputError : if a file cannot be read, or `out` cannot be written
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100", "board.h5")
    >>> calib.write_report("board.h5", "report.html")
    """
    write_page(files, out, device, system)


class Written(NamedTuple):
    """The weights on a page, with their scores, and its picture of each one's output."""

    solutions: list[Solution]
    pictures: list[bytes]


def write_page(
    files: PathLike | Sequence[PathLike],
    out: PathLike,
    device: DeviceLike | None = None,
    script: SystemLike | None = None,
) -> Written:
    """Write the report."""
    from calib.report.page import build_page

    paths = dict.fromkeys(as_paths(files))
    if not paths:
        raise InputError("name at least one board or weights file.")
    check_destination(out, sources=device_files(device))
    boards = []
    solutions = []
    for path in paths:
        if kind_of(path) == "board":
            boards.append((load_board(path), load_history(path)))
        else:
            solutions.append(load_weights(path))
    if script is not None:
        if device is None or len(solutions) != 1:
            raise InputError("--system is for scoring one weights file, with --device.")
        solutions = [with_script(solutions[0], script)]
    if device is not None:
        with connect(device) as session:
            solutions = [replace(s, results=(score_stored(s, session),)) for s in solutions]
    with stage("Writing the report"):
        page = build_page(boards, solutions)
        write_atomically(out, page.html.encode("utf-8", "replace"))
    return Written(solutions, page.output_pictures)
