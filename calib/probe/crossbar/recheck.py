"""Probing a calibrated crossbar again: briefly to see if it moved, and then in full if it did."""

from collections.abc import Callable

from calib.base.errors import InputError
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import changes_in_probe
from calib.probe.crossbar.calibrate import repeat_quickly
from calib.probe.recheck import PARTS, Recheck
from calib.probe.session import Session


def recheck(session: Session, stored: Calibration, measure: Callable[[], Calibration]) -> Recheck:
    """Repeat the short probe that ended the calibration. `measure` makes a whole new one."""
    if stored.tuning is None or stored.tuning.quick_fit is None:
        raise InputError("drift is measured against a calibration, not an interpolated one.")
    changes = changes_in_probe(stored, repeat_quickly(session, stored))

    def remeasure(moved: list[str]) -> tuple[Calibration, list[str]]:
        if moved or changes.died.any():  # Synapses and somas are fitted to the same runs.
            return measure(), list(PARTS)
        return stored.repeated(session.info), []

    return Recheck(changes, remeasure)
