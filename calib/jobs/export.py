"""Exporting coefficients and weights for other tools."""

from dataclasses import replace
from pathlib import Path

from calib.base.errors import CheckError, InputError, require_choice, require_range
from calib.base.file_format import kind_of
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.solution import Solution
from calib.store.board import load_board
from calib.store.connection_list import connection_arrays
from calib.store.destinations import check_destination
from calib.store.export import (
    board_arrays,
    configuration_arrays,
    in_chip_time,
    weight_arrays,
    write_arrays,
)
from calib.store.pynn_lists import pynn_matrices, write_pynn_lists
from calib.store.weights import load_weights
from calib.systems.opaque import OpaqueSystem
from calib.validate.task import channels_for, task_inputs
from calib.validate.warnings import warn_of_verdict
from devices.input_scaling import channel_factors, scaled_down


def export(
    file: PathLike,
    out: PathLike,
    *,
    full: bool = False,
    bits: int | None = None,
    calibration: int | str | None = None,
    pynn: bool = False,
    weight_unit: float | None = None,
    force: bool = False,
) -> list[Path]:
    """Write a board's coefficients, or weights, for other tools.

    Parameters
    ----------
    file : a board file or a weights file
    out : a name that ends in .csv or .npz
    full : expand the weights to a matrix with a row for each receiving neuron
    bits : round them to signed integers of this width, times a step
    calibration : the number or id of the one to export; the latest by default
    pynn : for a crossbar's weights, also write connection lists for PyNN beside `out`
    weight_unit : what one level is worth in those; by default what the device said, or else 1
    force : export weights whose verdict is bad

    Returns
    -------
    The files that were written. As CSV, weights take several.

    Raises
    ------
    InputError : if `file` cannot be read, an option does not suit it, or `out` cannot be written
    CheckError : if the weights are bad, unless `force` is given

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100", "board.h5")
    >>> [path.name for path in calib.export("board.h5", "synapses.csv")]
    ['synapses.csv']
    """
    require_choice(f"the ending of {out}", Path(out).suffix.lower(), (".csv", ".npz"))
    if bits is not None:
        require_range("bits", bits, 2, 32)
    path = check_destination(out)
    solution = _weights_to_export(file, force) if kind_of(file) == "weights" else None
    if isinstance(solution, CrossbarSolution):
        if bits is not None:
            raise InputError(f"{file} holds a crossbar's whole numbers, so it takes no --bits.")
        with_lists = pynn or weight_unit is not None
        return _export_connections(path, in_chip_time(solution), full, with_lists, weight_unit)
    if pynn or weight_unit is not None:
        raise InputError(f"{file} holds no weights for a crossbar, which PyNN's lists are made of.")
    if isinstance(solution, FactorizedSolution):
        per_neuron, others = weight_arrays(in_chip_time(_within_input_limit(solution)), full, bits)
        return write_arrays(path, per_neuron, others | configuration_arrays(solution, path))
    if full or bits is not None:
        raise InputError(f"{file} is a board file; --full and --bits are for weights.")
    return write_arrays(path, board_arrays(load_board(file, calibration)), {})


def _weights_to_export(file: PathLike, force: bool) -> Solution:
    solution = load_weights(file)
    warn_of_verdict(solution)
    if solution.verdict == "bad" and not force:
        raise CheckError(
            f"the weights in {file} are bad: {solution.describe_error()}. "
            "Pass --force to export them all the same."
        )
    return solution


def _within_input_limit(solution: FactorizedSolution) -> FactorizedSolution:
    """Return the weights on channels that are scaled as `deploy` scales them for the task."""
    lacks_task = isinstance(solution.system, OpaqueSystem) and solution.task_inputs is None
    if solution.info.input_limit is None or lacks_task:
        return solution
    channels = channels_for(solution, task_inputs(solution, solution.info.dt))
    factors = channel_factors(solution.info, channels)
    matrices = solution.input_matrices / factors[:, None]
    return replace(
        solution, weights=scaled_down(solution.weights, factors), input_matrices=matrices
    )


def _export_connections(
    path: Path, solution: CrossbarSolution, full: bool, pynn: bool, unit: float | None
) -> list[Path]:
    if full and path.suffix.lower() != ".npz":
        raise InputError("a crossbar's full array of weights goes only into an NPZ file.")
    if pynn and unit is None:
        unit = solution.usage.get("weight_unit")
        if unit is None:
            warn("the lists hold whole numbers; give what one is worth with --weight-unit.")
    require_range("the weight unit", 1 if unit is None else unit, 1e-30)
    columns, others = connection_arrays(solution, full)
    others |= configuration_arrays(solution, path)
    if pynn and path.suffix.lower() == ".npz":
        others |= pynn_matrices(solution, unit or 1)
    written = write_arrays(path, columns, others)
    return written + (write_pynn_lists(path, solution, unit or 1) if pynn else [])
