"""Exporting coefficients and weights for other tools."""

from pathlib import Path

from calib.base.errors import InputError, require_choice, require_range
from calib.base.file_format import kind_of
from calib.base.files import PathLike
from calib.store.board import load_board
from calib.store.connection_list import connection_arrays
from calib.store.destinations import check_destination
from calib.store.export import board_arrays, weight_arrays, write_arrays
from calib.store.weights import load_weights


def export(
    file: PathLike,
    out: PathLike,
    *,
    full: bool = False,
    bits: int | None = None,
    calibration: int | str | None = None,
) -> list[Path]:
    """Write a board's coefficients, or weights, as CSV or NPZ; return the files written.

    Parameters
    ----------
    full : expand the weights to a matrix with a row for each receiving neuron
    bits : round them to signed integers of this width, times a step
    calibration : the number or id of the one to export; the latest by default
    """
    require_choice(f"the ending of {out}", Path(out).suffix.lower(), (".csv", ".npz"))
    if bits is not None:
        require_range("bits", bits, 2, 32)
    path = check_destination(out)
    if kind_of(file) == "weights":
        solution = load_weights(file)
        if solution.wiring is None:
            return write_arrays(path, *weight_arrays(solution, full, bits))
        if bits is not None:
            raise InputError(f"{file} holds a crossbar's whole numbers, so it takes no --bits.")
        if full and path.suffix.lower() != ".npz":
            raise InputError("a crossbar's full array of weights goes only into an NPZ file.")
        return write_arrays(path, *connection_arrays(solution, full))
    if full or bits is not None:
        raise InputError(f"{file} is a board file; --full and --bits are for weights.")
    return write_arrays(path, board_arrays(load_board(file, calibration)), {})
