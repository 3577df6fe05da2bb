"""Solving weights."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from calib.base.errors import InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import stage, warn
from calib.jobs.boards import BoardLike, as_calibration, at_temperature, require_match
from calib.jobs.systems import SystemLike, load_system
from calib.probe.session import DeviceLike, Session, connect
from calib.refine.playback import on_device
from calib.refine.rounds import DEFAULT_BUDGET, refine
from calib.solve.checks import check, require_stable
from calib.solve.methods import make_design
from calib.solve.solution import METHODS, Solution
from calib.store.destinations import check_destination
from calib.store.weights import load_weights, save_weights

WeightsLike = Solution | PathLike


def solve_weights(
    system: SystemLike,
    board: BoardLike,
    out: PathLike | None = None,
    *,
    method: str | None = None,
    device: DeviceLike | None = None,
    budget: float = DEFAULT_BUDGET,
    seed: int = 0,
    force: bool = False,
    split: bool | None = None,
    lambert: bool = False,
    temperature: float | None = None,
) -> Solution:
    """Return weights that make a calibrated board realise a system.

    Parameters
    ----------
    system : a built-in with options, a file, or a system object
    board : a calibration, or a board file for its latest
    out : a weights file to write
    method : "nominal", "paper", "identified" (the default) or "refined" (the default with a device)
    budget, seed : the seconds of chip time that refinement may use, and the seed of its inputs
    force : return weights that would make a stable system unstable, instead of a `CheckError`
    split : use several populations, or one; by default whichever is more accurate
    lambert : map a linear system by Lambert W, for a chip with a long transport delay
    temperature : interpolate between the board file's calibrations, in degrees Celsius
    """
    method = method or ("identified" if device is None else "refined")
    require_choice("method", method, METHODS)
    require_range("budget", budget, 0, 3600)
    require_range("seed", seed, 0)
    if method == "refined" and device is None:
        raise InputError("the refined method runs the chip; name it with --device.")
    system = load_system(system)
    calibration = (
        as_calibration(board) if temperature is None else at_temperature(board, temperature)
    )
    if out is not None:
        check_destination(out, "weights")
    with nullcontext() if device is None else connect(device) as session:
        if session is not None:
            require_match(board, calibration, session)
        with stage(f"Solving {method}"):
            design = make_design(system, calibration, method, split, lambert)
            require_stable(design, force)  # Before any chip time is spent on refinement.
        if session is not None and method == "refined":
            solution = refine(design, session, budget, seed)
        else:
            solution = design.solution()
        solution = check(design, solution)
        if session is not None:
            solution = replace(solution, usage=device_usage(solution, session))
    for note in solution.notes:
        warn(note)
    if out is not None:
        save_weights(out, solution)
    return solution


def device_usage(solution: Solution, session: Session) -> dict[str, Any]:
    """Program the weights, and return what the device says that they take."""
    return session.usage(on_device(solution, session, solution.weights)[0])


def as_solution(weights: WeightsLike) -> Solution:
    """Return `weights` itself, or the solution in that file."""
    return weights if isinstance(weights, Solution) else load_weights(weights)
