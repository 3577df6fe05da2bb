"""Bringing weights up to date with a board that has drifted."""

from dataclasses import dataclass, replace

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import stage
from calib.identify.calibration import Calibration
from calib.jobs.boards import at_temperature, require_match
from calib.jobs.drift import probe_drift, weights_for_board
from calib.jobs.solve import WeightsLike
from calib.jobs.systems import SystemLike, load_system
from calib.probe.recheck import remeasure
from calib.probe.session import DeviceLike, connect
from calib.solve.solution import Solution
from calib.solve.update import decoders_still_hold, update_weights
from calib.store.board import check_board, load_board, load_history, save_or_rescue
from calib.store.checkpoint import checkpointed
from calib.store.destinations import check_destination
from calib.store.weights import save_weights
from calib.systems.base import System
from calib.validate.drift import Drift


@dataclass(frozen=True, eq=False)
class Refreshed:
    """What `refresh` made. `drift` is None if the chip was not probed."""

    solution: Solution
    calibration: Calibration
    drift: Drift | None
    decoders_kept: bool


def _with_system(solution: Solution, system: System) -> Solution:
    def shape(system: System) -> tuple:
        return system.subspaces, system.n_inputs, system.n_outputs

    if shape(system) != shape(solution.system):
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
    solution = weights_for_board(weights, stored)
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
        kept = decoders_still_hold(solution, before, calibration)
        renewed = update_weights(solution if kept else scripted, before, calibration)
    if out is not None:
        save_weights(out, renewed)
    return Refreshed(renewed, calibration, drift, kept)


def _recalibrate(
    device: DeviceLike, board: PathLike, stored: Calibration, temperature: float | None, seed: int
) -> tuple[Calibration, Drift]:
    with connect(device) as session:
        require_match(board, stored, session)
        check_board(board, session.info, stored.traits)
        with checkpointed(board) as checkpoint, session.recording(checkpoint):
            began = session.chip_time
            quick, drift = probe_drift(session, stored, seed)
            if not drift.different_chip:
                fresh = remeasure(
                    session, stored, quick, drift.synapses_moved, drift.somas_moved, seed
                )
                fresh = replace(fresh, chip_time=session.chip_time - began).with_temperature(
                    temperature
                )
                save_or_rescue(board, fresh)
    if drift.different_chip:
        raise InputError(
            f'the device calls itself "{stored.info.board_id}", but its neurons are not those in '
            f"{board}: it is another chip. Calibrate it into a new board file."
        )
    return fresh, drift
