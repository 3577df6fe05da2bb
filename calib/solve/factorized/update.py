"""New weights for a board that has moved, keeping whatever still holds of the old ones."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import warn
from calib.base.text import now
from calib.model.calibration import Calibration
from calib.model.shifts import shifted
from calib.solve.design import mixing_matrix
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.factorized.solver import solve_factorized
from calib.solve.solution import start_of
from calib.solve.solver import SolveOptions, Update


def decoders_still_hold(
    solution: FactorizedSolution, before: Calibration | None, after: Calibration
) -> bool:
    """Return whether the decoders of `solution`, made from `before`, still hold for `after`."""
    if before is None or before.tuning is None or after.tuning is None:
        return False
    if solution.method == "nominal":  # Its decoders hold the synapses' gains too.
        return False
    if solution.is_folded or not after.synapses.ok[solution.layout.used].all():
        return False
    if not np.array_equal(before.tuning.rates, after.tuning.rates):
        return False
    if not solution.uses_dynamics:
        return True
    # These decoders also allow for the rounding and clipping of the mixing that they came with.
    info = after.info
    if info.weight_bits or info.drive_limit or info.drive_step:
        return False
    old, new = before.tuning.dynamics, after.tuning.dynamics
    return old is not None and new is not None and np.array_equal(old.weights, new.weights)


def with_new_mixing(
    solution: FactorizedSolution, before: Calibration, after: Calibration
) -> FactorizedSolution:
    """Return `solution` with only its mixing made anew, for the synapses of `after`."""
    assert before.tuning is not None and after.tuning is not None
    layout = replace(
        solution.layout, scale=solution.layout.scale * after.tuning.span / before.tuning.span
    )
    mixing = mixing_matrix(after, layout, solution.basis, solution.correction)
    return replace(
        solution,
        weights=replace(solution.weights, mixing=mixing),
        layout=layout,
        info=after.info,
        calibration_id=after.id,
        is_interpolated=after.is_interpolated,
        lost_share=after.lost_share,
        modelled=solution.modelled
        and replace(solution.modelled, calibration=after.without_measurements()),
        results=(),
        usage={},
        date=now(),
    )


def update_weights(
    solution: FactorizedSolution, before: Calibration | None, after: Calibration
) -> Update:
    """Return weights for `after` by the same method, with what refinement found kept.

    `before` is the calibration that `solution` was made from, if the board file still has it.
    """
    if before is not None and decoders_still_hold(solution, before, after):
        return Update(with_new_mixing(solution, before, after), None)
    method = start_of(solution.method)
    solver = solve_factorized(solution.system, after, method, SolveOptions(), solution)
    if (
        solution.correction is not None
        and solution.uses_dynamics
        and not solver.design.fits_along_runs
    ):
        warn(
            "the new calibration has no dynamic responses, which the refinement of these weights "
            "builds on; it was left out."
        )
        return Update(solver.solution(), solver)
    return Update(replace(solver.solution(solution.correction), rounds=solution.rounds), solver)


def move_weights(solution: FactorizedSolution, shifts: Array) -> Update:
    """Return the weights for their own calibration, after shifts that all neurons share."""
    assert solution.modelled is not None
    before = solution.modelled.calibration
    return update_weights(solution, before, shifted(before, shifts))
