"""Weights files: one solution, standing alone."""

from pathlib import Path

from calib.base.file_format import open_checked
from calib.base.files import PathLike
from calib.solve.solution import Solution
from calib.store.destinations import check_destination
from calib.store.records import editing, read_record, require_rows, write_record, write_text


def save_weights(path: PathLike, solution: Solution) -> None:
    """Write a weights file. Only another weights file is ever replaced."""
    check_destination(path, "weights")
    with editing(Path(path), "weights", keep=False) as file:
        write_record(file, solution)
        write_text(file, "verdict", solution.verdict)  # Derived, and stored for other readers.


def load_weights(path: PathLike) -> Solution:
    """Return the solution in a weights file."""
    with open_checked(path, "weights") as file:
        solution = read_record(file, Solution)
        system = solution.system
        channels, n = solution.weights.decoders.shape
        require_rows(solution.layout, n)
        shapes = (solution.input_matrices.shape[1:], solution.output_decoders.shape)
        if shapes != ((channels, system.n_inputs + system.n_states), (system.n_outputs, n)):
            raise ValueError("its matrices do not fit its system")
        return solution
