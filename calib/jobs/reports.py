"""Writing the report."""

from collections.abc import Sequence
from dataclasses import replace

from calib.base.errors import InputError
from calib.base.file_format import kind_of
from calib.base.files import PathLike, as_paths
from calib.base.progress import stage
from calib.probe.opening import DeviceLike, connect, device_files
from calib.store.atomic import write_atomically
from calib.store.board import load_board, load_history
from calib.store.destinations import check_destination
from calib.store.weights import load_weights
from calib.validate.score import score_each
from calib.validate.warnings import warn_of_temperature


def write_report(
    files: PathLike | Sequence[PathLike], out: PathLike, *, device: DeviceLike | None = None
) -> None:
    """Write one self-contained HTML page on board and weights files.

    Parameters
    ----------
    files : one, or several of either kind
    out : the page to write
    device : score the weights on it afresh; otherwise the scores that `run` stored are shown

    Raises
    ------
    InputError : if a file cannot be read, or `out` cannot be written
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100", "board.h5")
    >>> calib.write_report("board.h5", "report.html")
    """
    write_page(files, out, device)


def write_page(
    files: PathLike | Sequence[PathLike], out: PathLike, device: DeviceLike | None = None
) -> list[bytes]:
    """Write the report, and return its picture of each weights file's output."""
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
    if device is not None:
        with connect(device) as session:
            for solution in solutions:
                warn_of_temperature(solution.info, session.info)
            solutions = [replace(s, results=tuple(score_each([s], session))) for s in solutions]
    with stage("Writing the report"):
        page = build_page(boards, solutions)
        write_atomically(out, page.html.encode("utf-8", "replace"))
    return page.output_pictures
