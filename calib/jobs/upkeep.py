"""A board's later life: checking for drift, and refreshing weights."""

from dataclasses import dataclass, replace

from calib.identify.changes import between
from calib.identify.results import Calibration, require_same_board
from calib.jobs.boards import BoardLike, as_calibration, at_temperature, require_match
from calib.jobs.weights import WeightsLike, as_solution
from calib.probe.recheck import Glance, glance, remeasure
from calib.probe.session import DeviceLike, Session, connect
from calib.progress import stage, warn
from calib.solve.renew import renew, same_somas
from calib.solve.solution import Solution
from calib.store.atomic import check_destination
from calib.store.board import check_board, load_board, load_history, save_or_rescue
from calib.store.checkpoint import checkpointed
from calib.store.weights import save_weights
from calib.systems.base import System
from calib.systems.reader import SystemLike, load_system
from calib.validate.drift import Drift, judge
from calib.validate.effect import added_error
from devices.errors import InputError, require_range
from devices.textfile import PathLike


@dataclass(frozen=True, eq=False)
class Refreshed:
    """What `refresh` made. `drift` is None if the chip was not probed."""

    solution: Solution
    calibration: Calibration
    drift: Drift | None
    decoders_kept: bool


def check_drift(
    device: DeviceLike, board: BoardLike, weights: WeightsLike | None = None, *, seed: int = 0
) -> Drift:
    """Probe a device briefly, and test it against its calibration. Nothing is stored.

    With `weights`, the result also has the error that the drift is likely to add to them.
    """
    require_range("seed", seed, 0)
    stored = as_calibration(board)
    solution = None if weights is None else _weights_of(weights, stored)
    with connect(device) as session:
        require_match(board, stored, session)
        seen, drift = _look(session, stored, seed)
    if solution is None or drift.different_chip:
        return drift
    if solution.calibration_id != stored.id:
        warn("the weights are from another calibration; only the drift since this one is counted.")
    return replace(drift, added_nrmse=added_error(solution, stored, seen.changes))


def compare(before: Calibration, after: Calibration) -> Drift:
    """Return what moved between two calibrations of one board."""
    through_soma = not before.readout == after.readout == "current"
    return judge(between(before, after), before.synapses.ids, through_soma)


def _look(session: Session, stored: Calibration, seed: int) -> tuple[Glance, Drift]:
    began = session.chip_time
    seen = glance(session, stored, seed)
    drift = judge(seen.changes, stored.synapses.ids, stored.readout != "current")
    return seen, replace(drift, chip_time=session.chip_time - began)


def _weights_of(weights: WeightsLike, stored: Calibration) -> Solution:
    solution = as_solution(weights)
    what = "the weights file" if weights is solution else str(weights)
    require_same_board(what, solution.info, "", stored.info)
    return solution


def _with_system(solution: Solution, system: System) -> Solution:
    stored = solution.system
    if (system.balls, system.n_inputs, system.n_outputs) != (
        stored.balls,
        stored.n_inputs,
        stored.n_outputs,
    ):
        raise InputError(
            f"{system.name} is not the system that these weights are for; solve it anew."
        )
    return replace(solution, system=system)


def refresh(
    weights: WeightsLike,
    device: DeviceLike | None,
    board: PathLike,
    out: PathLike | None = None,
    *,
    temperature: float | None = None,
    system: SystemLike | None = None,
    seed: int = 0,
) -> Refreshed:
    """Bring weights up to date with a board, keeping what refinement found.

    With a device, what has moved is measured again and added to the board file. Without one, the
    file's latest calibration is used or, with `temperature`, one interpolated for it. Weights for
    Python code, such as a Nengo model, need it as `system` if their decoders must be solved again.
    """
    require_range("seed", seed, 0)
    stored = load_board(board)
    solution = _weights_of(weights, stored)
    scripted = solution if system is None else _with_system(solution, load_system(system))
    if out is not None:
        check_destination(out, "weights")
    drift = None
    if device is not None:
        calibration, drift = _recalibrate(device, board, stored, temperature, seed)
    else:
        calibration = stored if temperature is None else at_temperature(board, temperature)
    known = solution.calibration_id in {past.id for past in load_history(board)}
    before = load_board(board, solution.calibration_id) if known else None
    with stage("Solving"):
        kept = same_somas(solution, before, calibration)
        renewed = renew(solution if kept else scripted, before, calibration)
    if out is not None:
        save_weights(out, renewed)
    return Refreshed(renewed, calibration, drift, kept)


def _recalibrate(
    device: DeviceLike, board: PathLike, stored: Calibration, temperature: float | None, seed: int
) -> tuple[Calibration, Drift]:
    with connect(device) as session:
        require_match(board, stored, session)
        check_board(board, session.info, stored.readout)
        with checkpointed(board) as checkpoint, session.recording(checkpoint):
            began = session.chip_time
            seen, drift = _look(session, stored, seed)
            if not drift.different_chip:
                fresh = remeasure(
                    session, stored, seen, drift.synapses_moved, drift.somas_moved, seed
                )
                fresh = replace(fresh, chip_time=session.chip_time - began).at(temperature)
                save_or_rescue(board, fresh)
    if drift.different_chip:
        raise InputError(
            f'the device calls itself "{stored.info.board_id}", but its neurons are not those in '
            f"{board}: it is another chip. Calibrate it into a new board file."
        )
    return fresh, drift
