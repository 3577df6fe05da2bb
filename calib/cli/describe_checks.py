"""The outcomes of drift checks and suites, as tables and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from calib.base.text import hardware_id
from calib.cli.console import BAD_INPUT, CHECK_FAILED, DEVICE_FAILED, Reply
from calib.validate.drift import Drift
from calib.validate.suite import Case

_LISTED = 12


def describe_drift(reply: Reply, drift: Drift) -> None:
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
    spent = f" ({drift.chip_time:.1f} s of chip time)" * bool(drift.chip_time)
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
            more = f" and {len(ids) - _LISTED} more" * (len(ids) > _LISTED)
            reply.say(f"{name}: {', '.join(ids[:_LISTED])}{more}")
    if drift.added_nrmse is not None:
        reply.say(f"Likely effect on the weights: about {drift.added_nrmse:.2g} more NRMSE.")


def describe_cases(reply: Reply, cases: Sequence[Case]) -> None:
    """Tabulate a suite, and set the exit code by its worst outcome."""
    reply.data["results"] = [
        asdict(case) | {"nrmse": case.nrmse, "interval": case.interval, "passed": case.passed}
        for case in cases
    ]

    def row(case: Case) -> tuple[str, ...]:
        half = case.interval[1] - case.nrmse
        error = f"{case.nrmse:.4f}" * bool(case.values) + f" +- {half:.4f}" * bool(
            np.isfinite(half)
        )
        limit = "" if case.threshold is None else f"{case.threshold:g}"
        verdict = (
            "ERROR" if case.errors else "FAILED" if not case.passed else "passed" * bool(limit)
        )
        return case.device, case.system, case.method, error, limit, verdict

    reply.table(("device", "system", "method", "NRMSE (95%)", "limit", ""), map(row, cases))
    reply.lines += dict.fromkeys(f"{c.device}: {error}" for c in cases for error in c.errors)
    failed = [case for case in cases if not case.passed]
    reply.say(f"\n{len(cases) - len(failed)} of {len(cases)} cases passed.")
    reply.data["passed"] = not failed
    codes = (
        DEVICE_FAILED if c.device_failed else BAD_INPUT if c.errors else CHECK_FAILED
        for c in failed
    )
    reply.code = max(codes, default=0)
