"""Checking a board for drift."""

from dataclasses import replace

from calib.base.arrays import take
from calib.base.errors import InputError, require_range
from calib.base.progress import warn
from calib.identify.calibration import Calibration, have_same_settings, require_same_board
from calib.identify.drift.changes import gains_are_comparable
from calib.jobs.boards import BoardLike, as_calibration, require_match
from calib.jobs.measuring import probe_drift
from calib.jobs.solve import WeightsLike, as_solution
from calib.kinds import chip_kind
from calib.probe.opening import DeviceLike, connect
from calib.solve.solution import Solution
from calib.validate.drift import DriftResult, judge
from calib.validate.drift_effect import added_error


def check_drift(
    device: DeviceLike, board: BoardLike, weights: WeightsLike | None = None, *, seed: int = 0
) -> DriftResult:
    """Probe a device briefly, and test it against its calibration. Nothing is stored.

    Parameters
    ----------
    device : a spec, or an open device
    board : a calibration, or a board file for its latest
    weights : a `Solution` or a weights file, to learn the error that the drift is likely to add
    seed : of the stimuli

    Returns
    -------
    A `DriftResult`. Drift is a finding, and raises nothing.

    Raises
    ------
    InputError : if the calibration or the weights are for another board
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100,temperature=20")
    >>> drift = calib.check_drift("analog,neurons=100,temperature=40", board)
    >>> drift.drifted, drift.shifts["tau"].moved
    (True, True)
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


def compare(before: Calibration, after: Calibration) -> DriftResult:
    """Return what moved between two calibrations of one board."""
    if not have_same_settings(before, after):
        raise InputError(
            "these calibrations have other settings of the knobs, so they differ by design."
        )
    # Only currents that a driver read are as precise as the lower floors assume.
    through_soma = not (gains_are_comparable(before, after) and after.traits.from_driver)
    return judge(chip_kind(before.info).changes_between(before, after), before, through_soma)


def weights_for_board(weights: WeightsLike, stored: Calibration) -> Solution:
    """Return the weights, if they are for the same board as `stored`."""
    solution = as_solution(weights)
    what = "the weights file" if weights is solution else str(weights)
    require_same_board(what, solution.info, stored.info)
    return solution
