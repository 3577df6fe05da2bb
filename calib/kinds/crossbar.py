"""A crossbar: whole weights between neurons, and inputs that are spikes."""

import numpy as np

from calib.base.errors import InputError
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import FLOORS, crossbar_changes, interpolate
from calib.kinds.crossbar_check import with_network_check
from calib.kinds.crossbar_runs import play, program
from calib.kinds.interface import Kind
from calib.probe.crossbar.calibrate import measure_all
from calib.probe.crossbar.recheck import recheck
from calib.probe.crossbar.trim_probe import CrossbarTrimProbe
from calib.probe.factorized.readouts import Readout
from calib.probe.factorized.stimulus import STIMULI
from calib.probe.recheck import Recheck
from calib.probe.session import Session
from calib.solve.crossbar.design import FASTEST_LAGS
from calib.solve.crossbar.solver import CrossbarSolver


def _measure(
    session: Session, readout: Readout, stimulus: str, effort: float, rng: np.random.Generator
) -> Calibration:
    """Spikes are a crossbar's only readout."""
    if stimulus != STIMULI[0]:
        raise InputError("a crossbar has a stimulus of its own; leave --stimulus out.")
    return with_network_check(session, measure_all(session, effort, rng))


def _recheck(session: Session, stored: Calibration, seed: int) -> Recheck:
    changes, remeasure = recheck(session, stored, seed)

    def checked(moved: list[str]) -> tuple[Calibration, list[str]]:
        found, again = remeasure(moved)
        return found if found.network_check else with_network_check(session, found), again

    return Recheck(changes, checked)


CROSSBAR = Kind(
    measure=_measure,
    recheck=_recheck,
    trim_probe=CrossbarTrimProbe,
    changes_between=crossbar_changes,
    drift_floors=lambda through_soma: FLOORS,
    interpolate=interpolate,
    solver=CrossbarSolver,
    fastest_lags=FASTEST_LAGS,
    update=None,
    program=program,
    play=play,
)
