"""Comparing two calibrations of one board, of either kind of chip."""

from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import crossbar_changes
from calib.identify.drift.changes import Changes, factorized_changes


def changes_between(before: Calibration, after: Calibration) -> Changes:
    """Return the changes between two stored calibrations of one board, matched by hardware id."""
    compare = factorized_changes if before.info.crossbar is None else crossbar_changes
    return compare(before, after)
