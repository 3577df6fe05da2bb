"""A crossbar: whole weights between neurons, and inputs that are spikes."""

from functools import partial

import numpy as np

from calib.base.errors import InputError
from calib.base.progress import warn
from calib.identify.crossbar.changes import FLOORS, crossbar_changes, interpolate
from calib.kinds.crossbar_check import fitted_to, run_networks
from calib.kinds.crossbar_runs import play, program
from calib.kinds.interface import AMPLE_BUDGET, Kind
from calib.model.calibration import Calibration
from calib.model.network_check import NetworkCheck
from calib.probe.crossbar.calibrate import Probe, with_quick_fit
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

# A model from the other start is considered if it can use this share of the first one's neurons.
_KEPT_SHARE = 0.8
# A model with the right terms misses its network by about a sixth of what is allowed. Beyond this
# share, stepwise selection has most likely stopped short.
_DOUBTFUL_MISS = 1 / 3


def _calibrate(session: Session, effort: float, rng: np.random.Generator) -> Calibration:
    probe = Probe(session, effort, rng)
    found, has_converged = probe.calibration()
    if found.usable.any() and (
        networks := run_networks(session, found, effort * session.usual_effort)
    ):
        found = fitted_to(found, networks)
        if not has_converged or _check_of(found).size > _DOUBTFUL_MISS:
            other, other_converged = probe.calibration(from_all_terms=True)
            if other.usable.sum() > _KEPT_SHARE * found.usable.sum():
                other = fitted_to(other, networks)
                if _rank(other, other_converged) < _rank(found, has_converged):
                    found, has_converged = other, other_converged
        _warn_if_missed(found, has_converged)
    return with_quick_fit(session, found)


def _check_of(calibration: Calibration) -> NetworkCheck:
    assert calibration.network_check is not None
    return calibration.network_check


def _rank(calibration: Calibration, has_converged: bool) -> tuple[bool, bool, float]:
    check = _check_of(calibration)
    return not check.is_passed, not has_converged, check.size


def _warn_if_missed(calibration: Calibration, has_converged: bool = True) -> None:
    if not (check := _check_of(calibration)).is_passed:
        warn(
            f'in a network, board "{calibration.info.board_id}" does not do what its model does: '
            f"{check.describe()}.{' The fit did not converge.' * (not has_converged)} "
            "Refine its weights with the device, and score them."
        )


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
        if not is_checked and (networks := run_networks(session, found, 1, with_fitted=False)):
            found = fitted_to(found, networks)
            _warn_if_missed(found)
        return found, again

    return quick._replace(remeasure=checked)


CROSSBAR = Kind(
    measure=_measure,
    calibration_seconds=40.0,
    recheck=_recheck,
    trim_probe=CrossbarTrimProbe,
    changes_between=crossbar_changes,
    drift_floors=lambda through_soma: FLOORS,
    interpolate=interpolate,
    solver=CrossbarSolver,
    quick_error=first_order_error,
    tunes_thresholds=True,
    fastest_lags=FASTEST_LAGS,
    refinement_budget=AMPLE_BUDGET,  # Every connection has an error of its own.
    update=None,
    move=move_weights,
    program=program,
    play=play,
)
