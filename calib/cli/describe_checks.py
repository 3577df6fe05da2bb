"""The outcomes of drift checks and suites, as tables and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from calib.base.text import chip_seconds, first_few, hardware_id
from calib.cli.console import BAD_INPUT, CHECK_FAILED, DEVICE_FAILED, Reply
from calib.validate.deployed_run import RunVerdict, describe_error
from calib.validate.drift import DriftResult
from calib.validate.suite import SuiteCase

_LISTED = 12


def describe_drift(reply: Reply, drift: DriftResult) -> None:
    """Say what moved and by how much."""
    reply.data |= {
        "drifted": drift.drifted,
        "different_chip": drift.different_chip,
        "shifts": {name: asdict(shift) for name, shift in drift.shifts.items()},
        "outliers": list(map(hardware_id, drift.outliers)),
        "died": list(map(hardware_id, drift.died)),
        "chip_time": drift.chip_time,
        "added_nrmse": drift.added_nrmse,
    }
    if drift.different_chip:
        reply.say(
            "This is a different chip behind the same board id; calibrate it into a new file."
        )
        return
    spent = f" ({chip_seconds(drift.chip_time)} of chip time)" if drift.chip_time else ""
    reply.say(f"The board has {'' if drift.drifted else 'not '}drifted{spent}.")
    reply.table(
        ("", "whole chip", "scatter", "moved"),
        (
            (
                name,
                f"{s.common:+.2%} +- {s.error:.2%}",
                f"{s.scatter:.2%}",
                "yes" if s.moved else "no",
            )
            for name, s in drift.shifts.items()
        ),
    )
    for name, ids in (("Moved on their own", drift.outliers), ("Died", drift.died)):
        if len(ids):
            reply.say(f"{name}: {first_few(ids, _LISTED)}")
    if drift.drifted and drift.added_nrmse is not None:
        reply.say(f"Likely effect on the weights: about {drift.added_nrmse:.2g} more NRMSE.")


def describe_run(reply: Reply, run: RunVerdict) -> None:
    """Give the verdict on a deployed run."""
    reply.data |= {
        "verdict": run.verdict,
        "passed": not run.failed,
        "nrmse": run.nrmse,
        "scored": run.is_scored,
        "good_for": run.good_for,
        "different_chip": run.different_chip,
        "chip_changed": run.chip_changed,
    }
    reply.say(f"The verdict on this run: {run.verdict}; {describe_error(run)}.")


def describe_cases(reply: Reply, cases: Sequence[SuiteCase]) -> None:
    """Tabulate a suite, and set the exit code by its worst outcome."""
    reply.data["results"] = [
        asdict(case)
        | {
            "nrmse": case.nrmse,
            "interval": case.interval,
            "passed": case.passed,
            "verdict": case.verdict,
        }
        for case in cases
    ]
    reply.table(
        ("device", "system", "method", "NRMSE (95%)", "verdict", "limit", ""), map(_case_row, cases)
    )
    reply.lines += dict.fromkeys(f"{c.device}: {error}" for c in cases for error in c.errors)
    failed = [case for case in cases if not case.passed]
    reply.say(f"\n{len(cases) - len(failed)} of {len(cases)} cases passed.")
    reply.data["passed"] = not failed
    reply.code = max(map(_exit_code, failed), default=0)


def _case_row(case: SuiteCase) -> tuple[str, ...]:
    score = f"{case.nrmse:.4f}" if case.values else ""
    half_width = case.interval[1] - case.nrmse
    if np.isfinite(half_width):
        score += f" +- {half_width:.4f}"
    limit = "" if case.threshold is None else f"{case.threshold:g}"
    if case.errors:
        outcome = "ERROR"
    elif not case.passed:
        outcome = "FAILED"
    else:
        outcome = "passed" if limit else ""
    return case.device, case.system, case.method, score, case.verdict, limit, outcome


def _exit_code(failed: SuiteCase) -> int:
    if failed.device_failed:
        return DEVICE_FAILED
    return BAD_INPUT if failed.errors else CHECK_FAILED
