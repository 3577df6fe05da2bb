"""New weights for a board that has moved, keeping whatever still holds of the old ones."""

from dataclasses import replace

import numpy as np

from calib.base.text import now
from calib.identify.calibration import Calibration
from calib.solve.checks import check
from calib.solve.design import Design
from calib.solve.mixing import mixing_matrix
from calib.solve.solution import Solution


def decoders_still_hold(solution: Solution, before: Calibration | None, after: Calibration) -> bool:
    """Return whether the decoders of `solution`, made from `before`, still hold for `after`."""
    if before is None or before.tuning is None or after.tuning is None:
        return False
    if solution.method == "nominal":  # Its decoders hold the synapses' gains too.
        return False
    alive = after.synapses.ok[solution.layout.used].all()
    return bool(alive and np.array_equal(before.tuning.rates, after.tuning.rates))


def with_new_mixing(solution: Solution, before: Calibration, after: Calibration) -> Solution:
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
        results=(),
        usage={},
        date=now(),
    )


def update_weights(solution: Solution, before: Calibration | None, after: Calibration) -> Solution:
    """Return weights for `after` by the same method, with what refinement found kept.

    `before` is the calibration that `solution` was made from, if the board file still has it.
    """
    if before is not None and decoders_still_hold(solution, before, after):
        return with_new_mixing(solution, before, after)
    design = Design(solution.system, after, solution.method == "nominal", like=solution)
    renewed = replace(design.solution(solution.correction), rounds=solution.rounds)
    return check(design, renewed, force=True)
