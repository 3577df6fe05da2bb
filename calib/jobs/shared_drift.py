"""The quick remedy for drift: correcting only what all neurons share, and proving that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import stage
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.probe.session import Session
from calib.solve.solution import Solution
from calib.solve.solver import Update
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import GOOD_NRMSE
from calib.validate.drift_effect import modelled_chip
from calib.validate.prediction import ESTIMATE_MARGIN, Forecast
from calib.validate.proof import with_chip_of
from calib.validate.score import Scored, fresh_reference, score_against
from calib.validate.weights_drift import WeightsDrift

# Weights are as good as before within this factor of their earlier error.
_AS_GOOD = 1.5


class Tried(NamedTuple):
    """Weights, their score on fresh inputs, and whether they have the old decoders."""

    solution: Solution
    scored: Scored
    decoders_kept: bool

    @property
    def nrmse(self) -> float:
        """That of the score."""
        return self.scored.nrmse

    @property
    def proven(self) -> Solution:
        """The weights with their score, and with the chip as that run showed it."""
        solution = with_chip_of(self.solution, [self.scored])
        return replace(solution, results=(self.scored.result.thinned(),))


def tried(solution: Solution, decoders_kept: bool, session: Session, seed: int) -> Tried:
    """Score weights. All that are tried with one seed get the same inputs."""
    (scored,) = score_against(solution, session, [fresh_reference(solution, seed)])
    return Tried(solution, scored, decoders_kept)


def is_enough(attempt: Tried, old: Solution) -> bool:
    """Return whether weights are as good as the `old` ones once were, or else good."""
    return attempt.nrmse <= max(_AS_GOOD * (old.expected_nrmse or 0), GOOD_NRMSE)


def finished(update: Update, old: Solution) -> Solution:
    """Return updated weights with their checks. Refined ones are expected to do as before."""
    new, solver = update
    if solver is None:
        return new
    forecast = Forecast(solver)
    if new.method != "refined":
        return replace(forecast.identified(), rounds=new.rounds)
    return forecast.with_error(forecast.unmeasured(new), old.expected_nrmse or np.nan, old.good_for)


def correct_shared_drift(
    old: Solution, drift: WeightsDrift, session: Session, seed: int
) -> Tried | None:
    """Move weights by the drift, and once more by what their run shows. None if that cannot be."""
    # Without the system's code only the mixing can change, and a gain stands in for the threshold.
    with_threshold = drift.result.somas_moved and not isinstance(old.system, OpaqueSystem)

    def moved(solution: Solution, shifts: Array, decoders_kept: bool) -> Tried | None:
        with stage("Solving", 0.4):
            move = chip_kind(old.info).move
            update = move(solution, shifts) if shifts.any() else Update(solution, None)
            if update is None:
                return None
            new = finished(update, old)
        # A solver knows only its calibration, and not how far from that the chip had been.
        held = modelled_chip(solution if update.solver else new)
        chip = replace(modelled_chip(new), shifts=held.shifts, offsets=held.offsets)
        info = replace(new.info, temperature=session.info.temperature)
        new = replace(new, modelled=chip, info=info)
        return tried(new, decoders_kept and update.solver is None, session, seed)

    first = moved(old, drift.shifts(with_threshold), True)
    if first is None or first.scored.check is None:
        return first
    # One run can miss by that much through its spike noise alone.
    if is_enough(first, old) and first.nrmse < ESTIMATE_MARGIN * (old.expected_nrmse or np.inf):
        return first
    shifts = np.zeros_like(modelled_chip(old).shifts) + first.scored.check.change(with_threshold)[0]
    second = moved(first.solution, shifts, first.decoders_kept)
    return second if second is not None and second.nrmse < first.nrmse else first


def shifts_in_run(attempt: Tried, calibration: Calibration) -> Array:
    """Return (1, 3), how far the chip was from a calibration in the run of some weights."""
    solution, check = attempt.solution, attempt.scored.check
    assert check is not None
    return np.atleast_2d(check.against(solution.aligned(calibration)).change()[0])
