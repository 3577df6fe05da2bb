"""A crossbar: whole weights between neurons, and inputs that are spikes."""

from functools import partial

import numpy as np

from calib.base.errors import InputError
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import FLOORS, crossbar_changes, interpolate
from calib.kinds.crossbar_check import with_network_check
from calib.kinds.crossbar_runs import play, program
from calib.kinds.interface import Kind
from calib.probe.crossbar.calibrate import measure_all, with_quick_fit
from calib.probe.crossbar.recheck import recheck
from calib.probe.crossbar.trim_probe import CrossbarTrimProbe
from calib.probe.factorized.readouts import Readout
from calib.probe.factorized.stimulus import STIMULI
from calib.probe.recheck import Recheck
from calib.probe.session import Session
from calib.solve.crossbar.design import FASTEST_LAGS
from calib.solve.crossbar.first_order import first_order_error
from calib.solve.crossbar.solver import CrossbarSolver
from calib.solve.crossbar.update import move_weights


def _calibrate(session: Session, effort: float, rng: np.random.Generator) -> Calibration:
    found = with_network_check(session, measure_all(session, effort, rng), may_correct=True)
    return with_quick_fit(session, found)


def _measure(
    session: Session, readout: Readout, stimulus: str, effort: float, rng: np.random.Generator
) -> Calibration:
    """Spikes are a crossbar's only readout."""
    if stimulus != STIMULI[0]:
        raise InputError("a crossbar has a stimulus of its own; leave --stimulus out.")
    return _calibrate(session, effort, rng)


def _recheck(session: Session, stored: Calibration, seed: int) -> Recheck:
    measure = partial(_calibrate, session, 1, np.random.default_rng(seed))
    quick = recheck(session, stored, measure)

    def checked(moved: list[str]) -> tuple[Calibration, list[str]]:
        found, again = quick.remeasure(moved)
        # A calibration that was repeated may be from before there were checks.
        is_checked = bool(again) or found.network_check is not None
        return found if is_checked else with_network_check(session, found), again

    return quick._replace(remeasure=checked)


CROSSBAR = Kind(
    measure=_measure,
    recheck=_recheck,
    trim_probe=CrossbarTrimProbe,
    changes_between=crossbar_changes,
    drift_floors=lambda through_soma: FLOORS,
    interpolate=interpolate,
    solver=CrossbarSolver,
    quick_error=first_order_error,
    fastest_lags=FASTEST_LAGS,
    update=None,
    move=move_weights,
    program=program,
    play=play,
)
