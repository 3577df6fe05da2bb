"""Weights for a whole new calibration of their board."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.base.errors import InputError
from calib.base.progress import stage, warn
from calib.base.summary import Summarised
from calib.jobs.shared_drift import (
    finished,
)
from calib.jobs.solve import solve_by
from calib.kinds import chip_kind
from calib.model.calibration import Calibration, have_same_settings
from calib.probe.session import Session
from calib.solve.solution import Solution
from calib.solve.solver import SolveOptions
from calib.systems.opaque import OpaqueSystem
from calib.validate.drift import DriftResult


@dataclass(frozen=True, eq=False, repr=False)
class RefreshResult(Summarised):
    """What `refresh` made.

    Attributes
    ----------
    solution : the weights to use from now on
    calibration : the one that the new weights were solved from
    drift : what the probe found; None if the chip was not probed
    decoders_kept : whether the decoders are those of the old weights
    old_weights_kept : the new weights were worse, so `solution` holds the old ones
    """

    solution: Solution
    calibration: Calibration
    drift: DriftResult | None
    decoders_kept: bool
    old_weights_kept: bool = False

    def summary(self) -> dict[str, str]:
        return ({} if self.drift is None else self.drift.summary()) | self.solution.summary()

    def plot(self) -> Any:
        return self.solution.plot()


def needs_code(solution: Solution) -> InputError:
    """Return the error for weights from a file that lacks their system."""
    return InputError(
        f"{solution.system.name} was given as Python code, and its weights must be solved again. "
        "This job needs that script; pass it with --system."
    )


def renew(
    old: Solution,
    before: Calibration | None,
    calibration: Calibration,
    session: Session | None,
    seed: int,
) -> RefreshResult:
    """Return weights for a whole new calibration."""
    update = chip_kind(old.info).update
    if update is None or not have_same_settings(old, calibration):
        return _solve_anew(old, before, calibration, session, seed)
    # Moved weights are for a calibration of their own, a little off that in the board file.
    before = old.modelled.calibration if old.modelled else before
    with stage("Solving", 0.5):
        found = update(old, before and old.aligned(before), old.aligned(calibration))
        return RefreshResult(finished(found, old), calibration, None, found.solver is None)


def _solve_anew(
    old: Solution,
    before: Calibration | None,
    after: Calibration,
    session: Session | None,
    seed: int,
) -> RefreshResult:
    """What refinement found holds for no other settings, and on a crossbar for no other weights."""
    if before is not None and np.array_equal(
        before.in_order(after.ids).synapses.gain, after.synapses.gain, equal_nan=True
    ):
        info = old.aligned(after).info
        same = replace(
            old,
            calibration_id=after.id,
            info=info,
            lost_share=after.lost_share,
            is_interpolated=after.is_interpolated,
        )
        return RefreshResult(same, after, None, True)
    if isinstance(old.system, OpaqueSystem):
        raise needs_code(old)
    method = old.method
    if method == "refined" and session is None:
        warn(
            "what refinement found does not carry over to the new weights; "
            "pass --device to repeat it."
        )
        method = "identified"
    options = SolveOptions(seed=seed, split=len(old.layout.groups) > 1, speedup=old.info.speedup)
    return RefreshResult(solve_by(method, old.system, after, session, options), after, None, False)
