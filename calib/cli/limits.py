"""Holding weights to --max-nrmse."""

from calib.base.errors import require_range
from calib.cli.console import CHECK_FAILED, Reply


def require_limit(limit: float | None) -> None:
    """Refuse a limit that no weights could meet, before any work is done."""
    require_range("--max-nrmse", limit or 0, 0)


def hold_to_limit(reply: Reply, method: str, error: float | None, limit: float | None) -> None:
    """Say whether an NRMSE is within the limit, if there is one, and set the exit code."""
    if limit is None:
        return
    passed = reply.data["passed"] = error is not None and error <= limit
    if passed:
        reply.say(f"\nPassed: {method} is within the limit of {limit:g}.")
    elif error is None:
        reply.say(f"\nFAILED: the error of {method} is not known; name a device to score it on.")
    else:
        reply.say(f"\nFAILED: {method} is above the limit of {limit:g}.")
    reply.code = 0 if passed else CHECK_FAILED
