"""Weights files: one solution, standing alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from calib.base.file_format import open_checked
from calib.base.files import PathLike
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.crossbar.wiring import Wiring
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.solution import Solution
from calib.store.board import require_shapes
from calib.store.destinations import check_destination
from calib.store.records import editing, read_record, require_rows, write_record, write_text
from devices.data_sheets import DeviceInfo


def save_weights(path: PathLike, solution: Solution) -> None:
    """Write a weights file.

    Parameters
    ----------
    path : the file. Only another weights file is ever replaced.
    solution : as from `solve_weights`

    Raises
    ------
    InputError : if another kind of file is there, or it cannot be written

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> calib.save_weights("weights.h5", calib.solve_weights("integrator", board))
    """
    check_destination(path, "weights")
    with editing(Path(path), "weights", keep=False) as file:
        write_record(file, solution)
        write_text(file, "verdict", solution.verdict)  # Derived, and stored for other readers.


def load_weights(path: PathLike) -> Solution:
    """Read a weights file.

    Parameters
    ----------
    path : the file

    Returns
    -------
    The `Solution`.

    Raises
    ------
    InputError : if the file is missing, damaged, of another kind, or of a later format

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> weights = calib.solve_weights("integrator", board, "weights.h5")
    >>> calib.load_weights("weights.h5").system.name
    'integrator'
    """
    with open_checked(path, "weights") as file:
        solution: Solution
        if "wiring" in file:
            solution = read_record(file, CrossbarSolution)
            channels, n = len(solution.wiring.pulse), solution.info.n_neurons
            _require_sound(solution.wiring, solution.info)
        else:
            solution = read_record(file, FactorizedSolution)
            channels, n = solution.weights.decoders.shape
        if "is_interpolated" not in file.attrs:  # Before format 4, only the id shows that.
            solution = replace(solution, is_interpolated="@" in solution.calibration_id)
        system = solution.system
        require_rows(solution.layout, n)
        shapes = (solution.input_matrices.shape[1:], solution.output_decoders.shape)
        if shapes != ((channels, system.n_inputs + system.n_states), (system.n_outputs, n)):
            raise ValueError("its matrices do not fit its system")
        _require_sound_model(solution)
        _require_sound_ideal(solution)
        return solution


def _require_sound_model(solution: Solution) -> None:
    if (chip := solution.modelled) is None:
        return
    require_shapes(chip.calibration)
    info, (n, dimensions) = chip.calibration.info, solution.layout.encoders.shape
    receptors = len(solution.info.nominal_taus)
    noise = np.zeros(n * receptors) if chip.drive_noise is None else chip.drive_noise
    found = (info.n_neurons, len(info.nominal_taus), chip.shifts.shape, chip.offsets.shape)
    if (
        chip.calibration.tuning is None
        or (*found, noise.shape) != (n, receptors, (receptors, 3), (dimensions,), (n * receptors,))
        or not (chip.step >= solution.info.dt > 0 and chip.quickest > 0 and chip.power > 0)
    ):
        raise ValueError("its model of the chip does not fit its weights")


def _require_sound_ideal(solution: Solution) -> None:
    if (ideal := solution.task_ideal) is None:
        return
    system, inputs = solution.system, solution.task_inputs
    filters = system.host_filters
    outputs = filters.on_outputs.size_out if filters else system.n_outputs
    fits = inputs is not None and ideal.output.shape == (len(inputs), outputs) and ideal.power > 0
    if (short := ideal.short_runs) is not None:
        runs, steps, _ = short.ideals.shape
        fits &= (short.inputs.shape, short.starts.shape, short.ideals.shape[2]) == (
            (runs, steps, system.n_inputs),
            (runs, system.n_states),
            system.n_outputs,
        )
    if not fits:
        raise ValueError("its ideal output does not fit its task")


def _require_sound(wiring: Wiring, info: DeviceInfo) -> None:
    """Compiled code does not check that connections lead anywhere."""
    n, n_lines = info.n_neurons, len(wiring.lines.rates)
    require_rows(wiring.lines, n_lines)
    for places, count in (
        (wiring.receptors, len(info.receptors)),
        (wiring.targets, n),
        (wiring.sources, n + n_lines),
    ):
        if places.shape != wiring.weights.shape or ((places < 0) | (places >= count)).any():
            raise ValueError("its connections do not fit its board")
    if wiring.lines.channels.max() >= len(wiring.pulse):
        raise ValueError("its lines do not fit its channels")
