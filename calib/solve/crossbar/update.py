"""A crossbar's weights after drift that all its neurons share.

Solving anew would draw all rounding errors again, and lose what refinement found. A few steps of
the old weights keep both.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.text import now
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.crossbar.solver import CrossbarSolver
from calib.solve.solution import start_of
from calib.solve.solver import SolveOptions, Update


def move_weights(solution: CrossbarSolution, shifts: Array) -> Update | None:
    """Return weights that do after these shifts what they did before.

    That takes the design behind them. None if solving from their calibration gives another one.
    """
    chip = solution.modelled
    assert chip is not None
    for split in (None, len(solution.layout.groups) > 1):
        options = SolveOptions(split=split)
        solver = CrossbarSolver(
            solution.system, chip.calibration, start_of(solution.method), options
        )
        if _has_same_design(solver.solution(), solution):
            moved = chip.moved(shifts)
            wiring = solver.moved(solution.wiring, chip.model, moved.model)
            new = replace(solution, wiring=wiring, modelled=moved, results=(), usage={}, date=now())
            return Update(new, None)
    return None


def _has_same_design(first: CrossbarSolution, second: CrossbarSolution) -> bool:
    def parts(solution: CrossbarSolution) -> tuple[Array, ...]:
        lines = solution.wiring.lines
        return solution.layout.scaled_encoders, solution.input_matrices, lines.rates

    return all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-3, atol=1e-6 * np.abs(a).max())
        for a, b in zip(parts(first), parts(second))
    )
