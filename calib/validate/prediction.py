"""Finishing weights with all that can be foreseen of them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.model.calibration import Calibration
from calib.solve.modelled_chip import ModelledChip
from calib.solve.program import comparison_step
from calib.solve.solution import Solution
from calib.solve.solver import Solver
from calib.systems.scores import GOOD_NRMSE
from calib.validate.causes import NO_RESPONSES, likeliest_cause
from calib.validate.expected_error import ErrorEstimate
from calib.validate.task_simulation import TaskSimulation

# An expected error is right only to about this factor.
ESTIMATE_MARGIN = 2.0

DISAGREES = (
    "the chip does not do what its model does; "
    "run calib drift to see if it has changed, or else refine with calib solve --device"
)
DISAGREES_WHEN_REFINED = (
    "the chip does not do what its model does, and refinement could not make up for it; "
    "run calib drift to see if it has changed, and calib check-device"
)


class Forecast:
    """What the model expects of a solver's own weights, over the whole task.

    Refinement makes up for what the model lacks, so on the model its weights are meant to miss.
    Their error must be measured. The model can then still name its cause.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._unrefined = solver.checked(solver.solution())
        self._estimate = ErrorEstimate(self._unrefined, solver.calibration)

    @cached_property
    def expected(self) -> tuple[float, float | None]:
        """The error, and the seconds for which it stays good."""
        return self._estimate.expected()

    @cached_property
    def _task(self) -> dict[str, Any]:
        """What a file keeps of the task. Weights from bench recordings may run at any step."""
        system, calibration = self._solver.system, self._solver.calibration
        inputs, dt = system.stored_task(calibration.info.dt), calibration.info.dt
        return {
            "task_inputs": None if inputs is None else inputs.astype(np.float32),
            "task_ideal": system.stored_ideal(dt) if calibration.traits.from_driver else None,
        }

    def identified(self) -> Solution:
        """Return the solver's own weights, with their expected error."""
        solution = self.with_error(self._completed(self._unrefined), *self.expected)
        assert solution.prediction is not None
        error = self.expected[0]
        is_notable = solution.method == "identified" and error > GOOD_NRMSE
        if is_notable and (cause := solution.prediction.diagnosis) == NO_RESPONSES:
            note = f"identified weights: expect an NRMSE of about {error:.2g}, since {cause}."
            return replace(solution, notes=(*solution.notes, note))
        return solution

    def unmeasured(self, refined: Solution) -> Solution:
        """Return refined weights with their checks, and as yet no error."""
        return self._completed(self._solver.checked(refined))

    def _completed(self, solution: Solution) -> Solution:
        """Return checked weights with what it takes to check and score them from their file."""
        calibration = self._solver.calibration
        if calibration.traits.from_driver:
            solution = with_model(solution, calibration, self._estimate.simulation)
        return replace(solution, **self._task)

    def with_error(self, solution: Solution, error: float, good_for: float | None) -> Solution:
        """Return weights that are expected to have this error, with its cause if it is notable."""
        assert solution.prediction is not None
        cause = ""
        if error > GOOD_NRMSE / ESTIMATE_MARGIN:
            cause, foreseen = DISAGREES_WHEN_REFINED, self.expected[0]
            if error <= ESTIMATE_MARGIN * foreseen:
                cause = likeliest_cause(
                    self._solver,
                    self._unrefined,
                    self._estimate,
                    foreseen,
                    error if solution.rounds else None,
                )
        nrmse = None if np.isnan(error) else error
        prediction = replace(solution.prediction, nrmse=nrmse, diagnosis=cause, good_for=good_for)
        return replace(solution, prediction=prediction)


def with_model(
    solution: Solution, calibration: Calibration, simulation: TaskSimulation | None = None
) -> Solution:
    """Return weights that hold the calibration that they were solved from, in their own time."""
    simulation = simulation or TaskSimulation(solution, calibration.model)
    system, taus = solution.system, calibration.model.typical_taus(solution.layout.used)
    chip = ModelledChip(
        calibration=calibration.without_measurements(),
        shifts=np.zeros((len(taus), 3)),
        offsets=np.zeros(solution.layout.encoders.shape[1]),
        step=comparison_step(taus, system, solution.info.dt),
        quickest=float(min(taus.min(), 1 / system.rms_frequency) / 2),
        power=simulation.power if 0 < simulation.power < np.inf else 1.0,
        drive_noise=simulation.drive_noise,
    )
    return replace(solution, modelled=chip)
