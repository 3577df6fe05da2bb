"""The verdicts at the top of the report."""

from collections.abc import Sequence
from typing import NamedTuple

from calib.base.text import seconds
from calib.model.calibration import Calibration
from calib.solve.solution import Solution
from calib.systems.scores import GOOD_NRMSE
from calib.validate.warnings import likely_cause

# A board is good above the first share of usable neurons, and bad up to the second.
_GOOD_SHARE = 0.9
_BAD_SHARE = 0.5


class Verdict(NamedTuple):
    """`level` is "good", "caution" or "bad"."""

    level: str
    text: str


def all_verdicts(boards: Sequence[Calibration], solutions: Sequence[Solution]) -> list[Verdict]:
    """Return a caution for each set of stale weights, then the verdicts on weights and boards."""
    latest = {board.info.board_id: board.id for board in boards}
    stale = [
        Verdict(
            "caution",
            f"The weights for {solution.system.name} are not from the board's latest calibration; "
            "refresh them.",
        )
        for solution in solutions
        if _is_stale(solution, latest.get(solution.info.board_id))
    ]
    return [*stale, *map(_on_weights, solutions), *map(_on_board, boards)]


def _is_stale(solution: Solution, latest_id: str | None) -> bool:
    return latest_id not in (None, solution.calibration_id) and not solution.is_interpolated


def _on_board(calibration: Calibration) -> Verdict:
    usable = calibration.usable
    text = f'Board "{calibration.info.board_id}": '
    text += f"{usable.sum():,} of {len(usable):,} neurons can be used"
    for name, own in calibration.by_receptor().items():
        if len(lags := own.synapses.lag[own.synapses.ok]):
            spread = lags.std() / abs(lags.mean())
            quantity = f"{name} c1/c0".strip()
            text += f"; {quantity} is {seconds(lags.mean(), 3)} ± {spread:.0%} over the chip"
    share, check = usable.mean(), calibration.network_check
    if check is not None and not check.is_passed:
        level = "caution" if share > _BAD_SHARE else "bad"
        return Verdict(level, f"{text}. In a network, {check.describe()}.")
    if share > _GOOD_SHARE:
        return Verdict("good", f"{text}.")
    return Verdict("caution" if share > _BAD_SHARE else "bad", f"{text}.")


def _on_weights(solution: Solution) -> Verdict:
    text = f"{solution.system.name}, {solution.method}: {solution.describe_error()}"
    errors = {result.method: result.nrmse for result in solution.results}
    if solution.scored_nrmse is not None and solution.method != "nominal" and "nominal" in errors:
        text += f", against {errors['nominal']:.3f} with the data sheet's synapses"
    if solution.nrmse is not None and solution.nrmse > GOOD_NRMSE:
        text += f". Likely cause: {likely_cause(solution, solution.nrmse, solution.info)}"
    if solution.scored_nrmse is None:
        text += ". To see them run, pass --device to calib report"
    return Verdict(solution.verdict, f"{text}.")
