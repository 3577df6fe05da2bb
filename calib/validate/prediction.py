"""Finishing weights with all that can be foreseen of them."""

from dataclasses import replace

import numpy as np

from calib.solve.solution import Solution
from calib.solve.solver import Solver
from calib.systems.scores import GOOD_NRMSE
from calib.validate.causes import NO_RESPONSES, likeliest_cause
from calib.validate.expected_error import ErrorEstimate, Source

# An expected error is right only to about this factor.
ESTIMATE_MARGIN = 2.0

DISAGREES = (
    "the chip does not do what its model does; "
    "run calib drift to see if it has changed, or else refine with --device"
)
DISAGREES_WHEN_REFINED = (
    "the chip does not do what its model does, and refinement could not make up for it; "
    "run calib drift to see if it has changed, and calib check-device"
)


def with_prediction(solver: Solver, solution: Solution) -> Solution:
    """Return weights with their checks, their expected error, and its cause if it is notable."""
    solution = solver.checked(solution)
    assert solution.prediction is not None
    # Refinement makes up for what the model lacks, so on the model its weights are meant to miss.
    unrefined = solver.checked(solver.solution()) if solution.rounds else solution
    estimate = ErrorEstimate(unrefined, solver.calibration)
    if solution.rounds:
        # The chip has shown what refinement left, and the model adds the noise of the whole task.
        noise = estimate.nrmse({Source.SPIKE_NOISE})
        error = float(np.hypot(solution.rounds[-1].best_error, noise))
    else:
        error = estimate.nrmse(estimate.sources)

    cause, notes = "", solution.notes
    if error > GOOD_NRMSE / ESTIMATE_MARGIN:
        foreseen = estimate.nrmse(estimate.sources) if solution.rounds else error
        cause = DISAGREES_WHEN_REFINED
        if error <= ESTIMATE_MARGIN * foreseen:
            cause = likeliest_cause(solver, unrefined, estimate, foreseen, bool(solution.rounds))
    if cause == NO_RESPONSES and solution.method == "identified" and error > GOOD_NRMSE:
        notes += (f"identified weights: expect an NRMSE of about {error:.2g}, since {cause}.",)
    nrmse = None if np.isnan(error) else error
    task_inputs = solution.system.stored_task(solution.info.dt)
    return replace(
        solution,
        prediction=replace(solution.prediction, nrmse=nrmse, diagnosis=cause),
        task_inputs=None if task_inputs is None else task_inputs.astype(np.float32),
        notes=notes,
    )
