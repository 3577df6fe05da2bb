"""Bringing weights up to date with a board that has drifted."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import stage, warn
from calib.identify.calibration import Calibration, have_same_settings
from calib.identify.model_time import calibration_at
from calib.jobs.boards import at_temperature, require_match
from calib.jobs.drift import weights_for_board
from calib.jobs.measuring import remeasure
from calib.jobs.solve import WeightsLike, solve_by, with_script
from calib.jobs.systems import SystemLike
from calib.kinds import chip_kind
from calib.probe.allowance import Allowance
from calib.probe.opening import DeviceLike, connect
from calib.probe.session import Session
from calib.solve.solution import Solution
from calib.solve.solver import SolveOptions
from calib.store.board import check_board, load_board, load_history, save_or_rescue
from calib.store.checkpoint import checkpointed
from calib.store.destinations import check_destination
from calib.store.weights import save_weights
from calib.systems.opaque import OpaqueSystem
from calib.validate.drift import DriftResult
from calib.validate.prediction import with_prediction
from calib.validate.score import trial
from calib.validate.warnings import warn_of_verdict

# Two runs of the same weights differ, so new ones count as worse only beyond this factor and
# margin.
_WORSE_FACTOR = 1.15
_WORSE_MARGIN = 0.01


@dataclass(frozen=True, eq=False)
class RefreshResult:
    """What `refresh` made.

    Attributes
    ----------
    solution : the weights to use from now on
    calibration : the one that the new weights were solved from
    drift : what the probe found; None if the chip was not probed
    decoders_kept : whether the decoders are those of the old weights
    old_weights_kept : the new weights were worse, so `solution` holds the old ones
    """

    solution: Solution
    calibration: Calibration
    drift: DriftResult | None
    decoders_kept: bool
    old_weights_kept: bool = False


def refresh(
    weights: WeightsLike,
    device: DeviceLike | None,
    board: PathLike,
    out: PathLike | None = None,
    *,
    temperature: float | None = None,
    system: SystemLike | None = None,
    seed: int = 0,
) -> RefreshResult:
    """Bring weights up to date with a board, keeping what refinement found.

    With a device, what has moved is measured again and added to the board file. The old and the new
    weights are then tried on it, and the old ones are kept if the new ones are worse.

    Parameters
    ----------
    weights : a `Solution`, or a weights file
    device : a spec or an open device; or None, to use the board file's latest calibration
    board : the board file
    out : a weights file to write; it may be the one that is read
    temperature : in degrees Celsius. With a device it is recorded. Without one, a calibration is
        interpolated for it.
    system : the Python code, such as a Nengo model, that the weights were solved from. It is needed
        if their decoders must be solved again.
    seed : of the stimuli

    Returns
    -------
    A `RefreshResult`.

    Raises
    ------
    InputError : if the weights or the device are of another board, or `system` is needed
    CheckError : if weights that are solved anew could not work
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100,temperature=20", "board.h5")
    >>> weights = calib.solve_weights("integrator", board)
    >>> done = calib.refresh(weights, "analog,neurons=100,temperature=40", "board.h5", "warm.h5")
    >>> done.drift.drifted, done.calibration.info.temperature
    (True, 40.0)
    """
    require_range("seed", seed, 0)
    stored = load_board(board)
    old = weights_for_board(weights, stored)
    if system is not None:
        old = with_script(old, system)
    if out is not None:
        check_destination(out, "weights")

    if device is None:
        calibration = stored if temperature is None else at_temperature(board, temperature)
        done = _renew(old, board, calibration, None, seed)
    else:
        with connect(device) as session:
            calibration, drift = _recalibrate(session, board, stored, temperature, seed)
            done = _better_of(
                old,
                replace(_renew(old, board, calibration, session, seed), drift=drift),
                session,
                seed,
            )
    warn_of_verdict(done.solution)
    if out is not None:
        save_weights(out, done.solution)
    return done


def _renew(
    old: Solution, board: PathLike, calibration: Calibration, session: Session | None, seed: int
) -> RefreshResult:
    before = None
    if old.calibration_id in {past.id for past in load_history(board)}:
        before = load_board(board, old.calibration_id)
    update = chip_kind(old.info).update
    if update is None or not have_same_settings(old, calibration):
        return _solve_anew(old, before, calibration, session, seed)
    after = calibration_at(calibration, old.info.speedup)
    before = before and calibration_at(before, old.info.speedup)
    if calibration.traits.from_driver:
        before = before and before.in_order(old.ids)
        after = after.in_order(old.ids)
    with stage("Solving"):
        new, solver = update(old, before, after)
        if solver is not None:
            new = with_prediction(solver, new)
        return RefreshResult(new, calibration, None, decoders_kept=solver is None)


def _solve_anew(
    old: Solution,
    before: Calibration | None,
    after: Calibration,
    session: Session | None,
    seed: int,
) -> RefreshResult:
    """What refinement found holds for no other settings, and on a crossbar for no other weights."""
    if before is not None and np.array_equal(
        before.in_order(after.ids).synapses.gain, after.synapses.gain, equal_nan=True
    ):
        info = calibration_at(after, old.info.speedup).info
        same = replace(old, calibration_id=after.id, info=info, lost_share=after.lost_share)
        return RefreshResult(same, after, None, True)
    if isinstance(old.system, OpaqueSystem):
        raise InputError(
            f"these weights must be solved anew, which needs the code of {old.system.name}; "
            "pass it with --system."
        )
    method = old.method
    if method == "refined" and session is None:
        warn(
            "what refinement found does not carry over to the new weights; "
            "pass --device to repeat it."
        )
        method = "identified"
    options = SolveOptions(seed=seed, split=len(old.layout.groups) > 1, speedup=old.info.speedup)
    return RefreshResult(solve_by(method, old.system, after, session, options), after, None, False)


def _better_of(old: Solution, done: RefreshResult, session: Session, seed: int) -> RefreshResult:
    """Try both sets of weights on the same inputs, if the system's ideal output is known."""
    new = done.solution
    if isinstance(new.system, OpaqueSystem):
        return done
    new = replace(new, results=(trial(new, session, seed).thinned(),))
    is_unchanged = done.decoders_kept and np.array_equal(new.weights.mixing, old.weights.mixing)
    if is_unchanged:
        return replace(done, solution=new)
    old = replace(old, results=(trial(old, session, seed).thinned(),))
    new_error, old_error = new.results[0].nrmse, old.results[0].nrmse
    if new_error <= _WORSE_FACTOR * old_error + _WORSE_MARGIN:
        return replace(done, solution=new)
    warn(
        f"the new {new.method} weights are worse than the old ones (NRMSE {new_error:.3f} against "
        f"{old_error:.3f}), so the old weights are kept. If they are not good enough, check the "
        "device with calib check-device, and calibrate it again."
    )
    return replace(done, solution=old, decoders_kept=True, old_weights_kept=True)


def _recalibrate(
    session: Session, board: PathLike, stored: Calibration, temperature: float | None, seed: int
) -> tuple[Calibration, DriftResult]:
    require_match(board, stored, session)
    check_board(board, session.info, stored.traits)
    stored = stored.in_order(session.ids)
    with checkpointed(board) as checkpoint, session.measuring(checkpoint, Allowance()):
        fresh, drift = remeasure(session, stored, seed)
        if fresh is not None:
            fresh = fresh.with_temperature(temperature)
            save_or_rescue(board, fresh, force=True)  # The probe has just shown it to be this chip.
    if fresh is None:
        raise InputError(
            f'the device calls itself "{stored.info.board_id}", but its neurons are not those in '
            f"{board}: it is another chip. Calibrate it into a new board file."
        )
    return fresh, drift
