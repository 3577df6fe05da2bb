"""The likely effect of drift on given weights, without running them on the chip."""

import numpy as np

from calib.base.arrays import take
from calib.identify.calibration import Calibration
from calib.identify.drift.changes import Changes
from calib.identify.model_time import calibration_at
from calib.solve.solution import Solution
from calib.systems.opaque import OpaqueSystem
from calib.validate.rehearsal import Rehearsal


def added_error(solution: Solution, stored: Calibration, changes: Changes) -> float | None:
    """Return the NRMSE that `changes` are likely to add on the system's task; None if unknown.

    The same weights run on the stored model and on the drifted one, and the outputs are compared.
    """
    if isinstance(solution.system, OpaqueSystem) or stored.tuning is None:
        return None
    stored = calibration_at(stored, solution.info.speedup)
    rehearsal = Rehearsal(solution, stored.model)
    (before,) = rehearsal.outputs([rehearsal.model])
    drifted = stored.model.drifted(changes.shifts, changes.died)
    error = rehearsal.nrmse(rehearsal.outputs([take(drifted, solution.layout.used)]), before)
    return None if np.isnan(error) else error
