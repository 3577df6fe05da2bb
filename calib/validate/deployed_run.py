"""The verdict on a deployed run: by its score where there is an ideal, and else by the model."""

from typing import NamedTuple

from calib.base.arrays import Array
from calib.refine.playback import Played
from calib.solve.solution import Solution
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import (
    BAD_NRMSE,
    CHANGED_NRMSE,
    GOOD_NRMSE,
    describe_good_for,
    verdict_on,
    worst_of,
)
from calib.theory.filters import lowpass
from calib.validate.chip_check import ChipCheck, check_of
from calib.validate.drift_effect import LEAST_SIZE
from calib.validate.prediction import ESTIMATE_MARGIN
from calib.validate.score import reference_for, task_reference
from calib.validate.task import stored_ideal
from calib.validate.user_inputs import InputCheck, check_inputs
from calib.validate.warnings import likely_cause
from devices.data_sheets import DeviceInfo


class RunVerdict(NamedTuple):
    """The verdict on a run.

    Attributes
    ----------
    nrmse : of the run; None if it can be neither scored nor estimated
    is_scored : whether that is against the ideal, and not an estimate
    good_for : the seconds for which the run was good, if its error grew beyond that
    excess : how the inputs were beyond what the weights were made for, if they were
    different_chip : whether the neurons are not those that the weights were solved for
    chip_changed : whether a change of the chip has taken the error above `CHANGED_NRMSE`
    may_be_bad : whether the estimate is too near to bad, and only a missing script could score it
    """

    verdict: str
    nrmse: float | None
    is_scored: bool
    good_for: float | None
    excess: str | None
    different_chip: bool
    chip_changed: bool
    may_be_bad: bool
    check: ChipCheck | None

    @property
    def failed(self) -> bool:
        """Whether the output must not be taken for the system's."""
        return self.verdict == "bad" or self.chip_changed or self.may_be_bad

    @property
    def is_doubtful(self) -> bool:
        """Whether its error is unknown, or too large to be good even as a rough estimate."""
        tolerated = GOOD_NRMSE * (1 if self.is_scored else ESTIMATE_MARGIN)
        return self.nrmse is None or self.nrmse > tolerated


def judge_run(
    solution: Solution, inputs: Array, is_task: bool, played: Played, device: DeviceInfo
) -> RunVerdict:
    """Judge a run of a user's `inputs`. That takes no chip time."""
    check = check_of(solution, played.run, device)
    excess, error, good_for = _quick_score(solution, inputs, is_task, played.output, device.dt)
    is_other = check is not None and check.is_other_chip
    estimate = None
    if error is None:
        if check is not None and check.is_telling and solution.nrmse is not None:
            estimate = check.expected_error(solution.nrmse)
        outlasts_task = (len(inputs) - 1) * device.dt > solution.system.task.duration
        if excess or outlasts_task or estimate is None or estimate > GOOD_NRMSE:
            error, good_for = _score_by_code(solution, inputs, played.output, device.dt)
    is_scored = error is not None
    error = error if is_scored else estimate
    verdict = verdict_on(error)
    if not is_scored:
        verdict = worst_of(verdict, solution.verdict, "caution" if excess else "good")
    has_changed = bool(check and error and error > CHANGED_NRMSE and check.explains(error))
    # No script would help a chaotic system, whose long runs have no ideal to follow.
    lacks_script = isinstance(solution.system, OpaqueSystem) and not solution.system.task.is_chaotic
    return RunVerdict(
        verdict="bad" if is_other else verdict,
        nrmse=error,
        is_scored=is_scored,
        good_for=good_for,
        excess=excess,
        different_chip=is_other,
        chip_changed=has_changed and not is_other,
        may_be_bad=lacks_script and ESTIMATE_MARGIN * (estimate or 0) > BAD_NRMSE,
        check=check,
    )


def _quick_score(
    solution: Solution, inputs: Array, is_task: bool, output: Array, dt: float
) -> InputCheck:
    """Score against an ideal that is at hand, or whose equations are quick to follow."""
    system = solution.system
    is_at_hand = stored_ideal(solution) is not None or _has_model_code(solution)
    if not (is_task and is_at_hand) or system.task.is_chaotic:
        return check_inputs(system, inputs, output, dt)
    return InputCheck(
        None, *task_reference(solution, dt).score(lowpass(output, system.scored_smoothing, dt), dt)
    )


def _has_model_code(solution: Solution) -> bool:
    system = solution.system
    return system.host_filters is not None and not isinstance(system, OpaqueSystem)


def _score_by_code(
    solution: Solution, inputs: Array, output: Array, dt: float
) -> tuple[float | None, float | None]:
    """Return the NRMSE and `good_for` against a Nengo model itself, which is slow to step."""
    system = solution.system
    if not _has_model_code(solution) or system.task.is_chaotic:
        return None, None
    # A brief or quiet run is mostly spike noise, whatever the weights.
    least_power = LEAST_SIZE**2 * solution.modelled.power if solution.modelled else 0.0
    reference = reference_for(solution, inputs, system.ideal_for(inputs, dt), dt, 0, least_power)
    return reference.score(lowpass(output, system.scored_smoothing, dt), dt)


def describe_error(run: RunVerdict) -> str:
    """Return the run's error in words that say how it is known."""
    if run.nrmse is None:
        return "it could not be scored"
    text = f"NRMSE {run.nrmse:.3f}" if run.is_scored else f"an NRMSE of about {run.nrmse:.2g}"
    return text + describe_good_for(run.good_for)


def describe_doubt(solution: Solution, run: RunVerdict, device: DeviceInfo) -> str:
    """Return why a run is not good, with the cause and the remedy."""
    outcome = "is bad" if run.verdict == "bad" else "fails" if run.failed else "calls for caution"
    text = f"this run of the {solution.method} weights for {solution.system.name} {outcome}"
    if run.nrmse is None and solution.verdict != "bad":
        if solution.modelled is not None:
            return f"{text}: it is too short or too quiet to check the chip by."
        return (
            f"{text}: it could not be scored, and the weights hold no model to check the chip by. "
            "Pass --system with their script, or solve them again."
        )
    error = solution.nrmse if run.nrmse is None else run.nrmse
    assert error is not None
    cause = likely_cause(solution, error, device, run.check)
    if run.excess and not (run.different_chip or run.chip_changed):
        cause = "the inputs are far beyond what the weights were made for"
    evidence = solution.describe_error() if run.nrmse is None else describe_error(run)
    if run.may_be_bad and run.verdict != "bad":
        evidence += ", so it may be bad. Pass --system with their script to have it scored"
    return f"{text}: {evidence}. Likely cause: {cause}."
