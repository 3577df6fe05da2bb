"""Checking a board for drift."""

from dataclasses import replace

from calib.base.errors import InputError, require_range
from calib.base.progress_bar import overall_bar
from calib.jobs.boards import BoardLike, as_calibration, require_match
from calib.jobs.measuring import probe_drift
from calib.jobs.solve import WeightsLike, as_solution
from calib.kinds import chip_kind
from calib.model.calibration import Calibration, have_same_settings, require_same_board
from calib.model.model_time import calibration_at
from calib.probe.opening import DeviceLike, connect
from calib.solve.solution import Solution
from calib.store.board import is_another_chip, load_board, load_history
from calib.systems.opaque import OpaqueSystem
from calib.validate.drift import DriftResult, judge
from calib.validate.prediction import with_model
from calib.validate.weights_drift import WeightsDrift, is_finely_compared


@overall_bar()
def check_drift(
    device: DeviceLike, board: BoardLike, weights: WeightsLike | None = None, *, seed: int = 0
) -> DriftResult:
    """Probe a device briefly, and test it against its calibration. Nothing is stored.

    Parameters
    ----------
    device : a spec, or an open device
    board : a calibration, or a board file for its latest
    weights : a `Solution` or a weights file. Drift then counts from the calibration that they were
        solved from, and the error that it is likely to add is given.
    seed : of the stimuli

    Returns
    -------
    A `DriftResult`. Drift is a finding, and raises nothing.

    Raises
    ------
    InputError : if the calibration or the weights are for another board or chip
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
    source = None if solution is None else source_of(solution, board, stored)
    if solution is not None and source is None:
        raise InputError(
            f"the weights were solved from calibration {solution.calibration_id}, which is not "
            "this board file's; name the file that has it, or score them with calib validate."
        )
    if source is not None and not have_same_settings(source, stored):
        stored = source
    with connect(device) as session:
        require_match(board, stored, session)
        stored, began = stored.in_order(session.ids), session.chip_time
        quick, drift = probe_drift(session, stored, seed)
        if solution is None or source is None or drift.different_chip:
            return drift
        solution, source = with_source(solution, source), source.in_order(session.ids)
        drift = WeightsDrift(solution, source, stored, quick, drift, session).result
        return replace(drift, chip_time=session.chip_time - began)


def source_of(solution: Solution, board: BoardLike, stored: Calibration) -> Calibration | None:
    """Return the calibration that weights were solved from, if the board file or they hold it.

    Weights of another chip than `stored` is of are refused.
    """
    if solution.calibration_id == stored.id:
        return stored
    history = [] if isinstance(board, Calibration) else load_history(board)
    if not isinstance(board, Calibration) and solution.calibration_id in {x.id for x in history}:
        source = load_board(board, solution.calibration_id)
    elif solution.modelled is not None:
        source = calibration_at(solution.modelled.calibration, 1)
    else:
        return None
    if is_another_chip(source, stored):
        raise InputError(
            f'the weights are for another chip that also calls itself "{stored.info.board_id}"; '
            "solve their system from this board file."
        )
    return source


def with_source(solution: Solution, source: Calibration) -> Solution:
    """Return weights that hold a model. Older files have none, but their system can give it."""
    if solution.modelled is not None or isinstance(solution.system, OpaqueSystem):
        return solution
    return with_model(solution, solution.aligned(source))


def compare(before: Calibration, after: Calibration) -> DriftResult:
    """Return what moved between two calibrations of one board."""
    if not have_same_settings(before, after):
        raise InputError("these calibrations have other analog settings, so they differ by design.")
    changes = chip_kind(before.info).changes_between(before, after)
    return judge(changes, before, not is_finely_compared(before, after))


def weights_for_board(weights: WeightsLike, stored: Calibration) -> Solution:
    """Return the weights, if they are for the same board as `stored`."""
    solution = as_solution(weights)
    what = "the weights file" if weights is solution else str(weights)
    require_same_board(what, solution.info, stored.info)
    return solution
