"""Telling the user that weights, or a run of them, cannot be trusted, and why."""

from calib.base.progress import warn
from calib.base.text import first_few
from calib.solve.solution import Solution
from calib.systems.base import System
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE, Result, describe_good_for
from calib.validate.chip_check import ChipCheck
from calib.validate.prediction import DISAGREES, DISAGREES_WHEN_REFINED, ESTIMATE_MARGIN
from devices.data_sheets import DeviceInfo

# Synapses change by about 1% for each degree, and an undamped loop notices a few percent.
_NOTABLE_DEGREES = 3.0

_JUDGEMENTS = {"caution": "call for caution", "bad": "are bad"}
_UNKNOWN_CAUSE = "it is not known; solve these weights again to have it named"


def warn_of_verdict(solution: Solution) -> None:
    """Warn of weights that scored no good, or whose expected error is too large to be chance."""
    warn_of_lossy_readout(solution)
    tolerated = GOOD_NRMSE if solution.scored_nrmse is not None else ESTIMATE_MARGIN * GOOD_NRMSE
    if solution.nrmse is not None and solution.nrmse > tolerated:
        cause = likely_cause(solution, solution.nrmse, solution.info)
        _warn(solution, solution.verdict, solution.describe_error(), cause)
    else:
        warn_if_unproven(solution)


def warn_if_unproven(solution: Solution) -> None:
    """Warn of weights whose calibration is in doubt, unless they have been scored."""
    if solution.is_interpolated and solution.scored_nrmse is None:
        warn(
            f"the {solution.method} weights for {solution.system.name} are interpolated for "
            f"{solution.info.temperature:g} C, and no measurement shows that the chip moves so "
            "evenly. Score them at that temperature with calib validate."
        )
    elif solution.lacks_check and solution.scored_nrmse is None:
        warn(
            f"the {solution.method} weights for {solution.system.name} call for caution: the model "
            f'of board "{solution.info.board_id}" was never checked on a network. '
            "Calibrate it again, or score the weights with calib validate."
        )


def warn_of_lossy_readout(solution: Solution) -> None:
    """Warn of weights whose calibration lost spikes, however small their error may seem."""
    if solution.lost_share:
        warn(
            f"the readout lost {solution.lost_share:.1%} of its spikes during the calibration "
            f"behind the {solution.method} weights for {solution.system.name}. Rates were measured "
            "too low by that much. Mend the readout, and calibrate again."
        )


def warn_of_error(
    solution: Solution, result: Result, device: DeviceInfo, check: ChipCheck | None
) -> None:
    """Warn if weights just scored an NRMSE that is not good."""
    if result.verdict != "good":
        evidence = f"NRMSE {result.nrmse:.3f} on the device{describe_good_for(result.good_for)}"
        _warn(
            solution, result.verdict, evidence, likely_cause(solution, result.nrmse, device, check)
        )


def _warn(solution: Solution, verdict: str, evidence: str, cause: str) -> None:
    warn(
        f"the {solution.method} weights for {solution.system.name} {_JUDGEMENTS[verdict]}: "
        f"{evidence}. Likely cause: {cause}."
    )


def is_surprising(solution: Solution, error: float) -> bool:
    """Return whether an NRMSE is not good, and far more than was expected of these weights."""
    return error > GOOD_NRMSE and error > ESTIMATE_MARGIN * (solution.expected_nrmse or 0)


def likely_cause(
    solution: Solution, error: float, device: DeviceInfo, check: ChipCheck | None = None
) -> str:
    """Return why weights have this NRMSE on a device, and the remedy. `check` is of that run."""
    if check is not None and check.is_other_chip:
        return (
            f'the device calls itself "{device.board_id}", but it is another chip than they were '
            "solved for; calibrate it into a new board file, and solve from that"
        )
    foreseen = solution.prediction.diagnosis if solution.prediction else ""
    if foreseen and (solution.expected_nrmse or 0) > BAD_NRMSE:  # No score could be a surprise.
        return foreseen
    if check is not None and not solution.is_interpolated and check.explains(error):
        script = ", with --system" if isinstance(solution.system, OpaqueSystem) else ""
        cause = f"the chip has changed: {check.describe()}; run calib refresh{script}"
        if check.may_be_the_model:
            cause += (
                ". If calib drift finds no change, the model misses this network instead; "
                "refine with calib solve --device"
            )
        return cause
    if foreseen and not is_surprising(solution, error):
        return foreseen
    if _is_far_in_temperature(solution.info, device):
        return "the chip is not at the temperature of its calibration; run calib refresh"
    if solution.is_interpolated:
        return "the chip does not move evenly with temperature; calibrate it nearer to this one"
    if solution.expected_nrmse is None:
        return foreseen or _UNKNOWN_CAUSE
    return DISAGREES_WHEN_REFINED if solution.rounds else DISAGREES


def _is_far_in_temperature(made_for: DeviceInfo, device: DeviceInfo) -> bool:
    if made_for.temperature is None or device.temperature is None:
        return False
    return abs(device.temperature - made_for.temperature) > _NOTABLE_DEGREES


def warn_of_temperature(made_for: DeviceInfo, device: DeviceInfo) -> None:
    """Warn if a device is far from the temperature that a calibration, or weights, are for."""
    if _is_far_in_temperature(made_for, device):
        warn(
            f'board "{device.board_id}" is at a temperature of {device.temperature:g} C, but was '
            f"calibrated at {made_for.temperature:g} C, so its synapses will differ. "
            "Run calib refresh, or solve with --temperature."
        )


def warn_of_missing_code(system: System) -> None:
    """Warn if a model's code nodes are left out, because its weights come from a file."""
    filters = system.host_filters
    if isinstance(system, OpaqueSystem) and filters is not None and filters.code:
        warn(
            f"a weights file holds no code, so this leaves out {first_few(filters.code, 3)}. "
            "The inputs and outputs are those at the chip's edge, which calib show lists. "
            "Pass --system with the script to run the whole model."
        )
