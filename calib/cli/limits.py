"""Holding weights to --max-nrmse or, without it, to not being bad."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from calib.base.errors import require_range
from calib.cli.console import CHECK_FAILED, Reply

if TYPE_CHECKING:
    from pathlib import Path

Outcome = TypeVar("Outcome")


def require_limit(limit: float | None) -> None:
    """Refuse a limit that no weights could meet, before any work is done."""
    require_range("--max-nrmse", limit or 0, 0)


def hold_to_limit(
    reply: Reply, method: str, error: float | None, limit: float | None, force: bool = False
) -> None:
    """Say whether an NRMSE passes, and set the exit code. `force` lets a bad one pass."""
    from calib.systems.scores import fails

    passed = not fails(error, limit) or (force and limit is None)
    reply.data["passed"] = passed and reply.data.get("passed", True)
    if not passed:
        reply.code = CHECK_FAILED
    if limit is None:
        reply.lines += [] if passed else [f"\nFAILED: the {method} weights are bad."]
    elif passed:
        reply.say(f"\nPassed: {method} is within the limit of {limit:g}.")
    elif error is None:
        reply.say(f"\nFAILED: the error of {method} is not known; name a device to score it on.")
    else:
        reply.say(f"\nFAILED: {method} is above the limit of {limit:g}.")


def even_if_failed(reply: Reply, job: Callable[[], Outcome], out: "Path") -> tuple[Outcome, "Path"]:
    """Return what a job that writes weights made, and where they are: failed ones beside `out`."""
    from calib.jobs.keeping import FailedWeights

    try:
        return job(), out
    except FailedWeights as error:
        reply.fail(str(error))
        return error.output, error.path or out
