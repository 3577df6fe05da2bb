"""Checking a board for drift."""

from dataclasses import replace

from calib.base.arrays import take
from calib.base.errors import InputError, require_range
from calib.base.progress import warn
from calib.identify.calibration import Calibration, have_same_settings, require_same_board
from calib.identify.drift.changes import gains_are_comparable
from calib.identify.drift.comparison import changes_between
from calib.jobs.boards import BoardLike, as_calibration, require_match
from calib.jobs.solve import WeightsLike, as_solution
from calib.probe.calibrate import warn_of_lost_spikes
from calib.probe.recheck import Probed, probe_quickly
from calib.probe.session import DeviceLike, Session, connect
from calib.solve.solution import Solution
from calib.validate.drift import Drift, judge
from calib.validate.drift_effect import added_error


def check_drift(
    device: DeviceLike, board: BoardLike, weights: WeightsLike | None = None, *, seed: int = 0
) -> Drift:
    """Probe a device briefly, and test it against its calibration. Nothing is stored.

    With `weights`, the result also has the error that the drift is likely to add to them.
    """
    require_range("seed", seed, 0)
    stored = as_calibration(board)
    solution = None if weights is None else weights_for_board(weights, stored)
    with connect(device) as session:
        require_match(board, stored, session)
        stored = stored.in_order(session.ids)
        quick, drift = probe_drift(session, stored, seed)
    if solution is None or drift.different_chip:
        return drift
    if not have_same_settings(solution, stored):
        warn("the weights are for other settings of the knobs, so their error cannot be told.")
        return drift
    if solution.calibration_id != stored.id:
        warn("the weights are from another calibration; only the drift since this one is counted.")
    changes = take(quick.changes, stored.synapse_rows(solution.ids))
    return replace(drift, added_nrmse=added_error(solution, stored.in_order(solution.ids), changes))


def compare(before: Calibration, after: Calibration) -> Drift:
    """Return what moved between two calibrations of one board."""
    if not have_same_settings(before, after):
        raise InputError(
            "these calibrations have other settings of the knobs, so they differ by design."
        )
    # Only currents that a driver read are as precise as the lower floors assume.
    through_soma = not (gains_are_comparable(before, after) and after.traits.from_driver)
    return judge(changes_between(before, after), before, through_soma)


def probe_drift(session: Session, stored: Calibration, seed: int) -> tuple[Probed, Drift]:
    """Return a short probe of the chip, and the verdict on it."""
    began = session.chip_time

    def probe() -> tuple[Probed, Drift]:
        quick = probe_quickly(session, stored, seed)
        return quick, judge(quick.changes, stored, stored.traits.through_soma)

    quick, drift = probe()
    # Spikes that a full bus loses look like neurons that have changed.
    rates_moved = drift.somas_moved or drift.different_chip or len(drift.died)
    if rates_moved and session.test_bus():
        warn(
            f'board "{session.info.board_id}" now loses spikes when many neurons fire: its bus '
            f"carries only about {session.info.max_spike_rate:,.0f} a second. "
            "Weights that were solved before will not work; calibrate it again."
        )
        quick, drift = probe()
    warn_of_lost_spikes(session)
    return quick, replace(drift, chip_time=session.chip_time - began)


def weights_for_board(weights: WeightsLike, stored: Calibration) -> Solution:
    """Return the weights, if they are for the same board as `stored`."""
    solution = as_solution(weights)
    what = "the weights file" if weights is solution else str(weights)
    require_same_board(what, solution.info, stored.info)
    return solution
