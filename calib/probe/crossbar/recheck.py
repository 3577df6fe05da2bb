"""Probing a calibrated crossbar again: briefly to see if it moved, and then in full if it did."""

from collections.abc import Callable
from dataclasses import replace

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.crossbar.changes import changes_in_probe, quick_fit
from calib.model.calibration import Calibration
from calib.model.shifts import shifted
from calib.probe.crossbar.calibrate import repeat_quickly
from calib.probe.recheck import PARTS, Recheck
from calib.probe.session import Session


def recheck(session: Session, stored: Calibration, measure: Callable[[], Calibration]) -> Recheck:
    """Repeat the short probe that ended the calibration. `measure` makes a whole new one."""
    if stored.tuning is None or stored.tuning.quick_fit is None:
        raise InputError("drift is measured against a calibration, not an interpolated one.")
    estimate = repeat_quickly(session, stored)
    changes = changes_in_probe(stored, estimate)

    def remeasure(moved: list[str]) -> tuple[Calibration, list[str]]:
        if moved or changes.died.any():  # Synapses and somas are fitted to the same runs.
            return measure(), list(PARTS)
        return stored.repeated(session.info), []

    def after_shifts(shifts: Array) -> Calibration:
        found = shifted(stored.repeated(session.info), shifts)
        assert found.tuning is not None
        return replace(found, tuning=replace(found.tuning, quick_fit=quick_fit(estimate)))

    return Recheck(changes, remeasure, after_shifts)
