"""Solving weights, and running them."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from calib.identify.results import require_same_board
from calib.jobs.boards import BoardLike, as_calibration, at_temperature, require_match
from calib.probe.session import DeviceLike, Session, connect
from calib.progress import stage, warn
from calib.solve.checks import check
from calib.solve.design import Design
from calib.solve.playback import on_device, play
from calib.solve.refine import DEFAULT_BUDGET, refine
from calib.solve.solution import METHODS, Solution
from calib.store.atomic import check_destination
from calib.store.signals import read_inputs, write_outputs
from calib.store.weights import load_weights, save_weights
from calib.systems.base import numbers
from calib.systems.reader import SystemLike, load_system
from calib.systems.signals import require_steps
from calib.theory.filters import lowpass
from devices.contract import Array
from devices.errors import InputError, require_choice, require_range
from devices.textfile import PathLike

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
    method : "nominal", "identified" or "refined"; the last is the default with a device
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
            design = Design(system, calibration, method == "nominal", split, lambert)
            solution = check(design, design.solution(), force)
        if session is not None and method == "refined":
            solution = check(design, refine(design, session, budget, seed), force)
        if session is not None:
            solution = replace(solution, usage=_usage(solution, session))
    for note in solution.notes:
        warn(note)
    if out is not None:
        save_weights(out, solution)
    return solution


def _usage(solution: Solution, session: Session) -> dict[str, Any]:
    return session.usage(on_device(solution, session, solution.weights)[0])


def as_solution(weights: WeightsLike) -> Solution:
    """Return `weights` itself, or the solution in that file."""
    return weights if isinstance(weights, Solution) else load_weights(weights)


def deploy(
    weights: WeightsLike,
    device: DeviceLike,
    inputs: Array | None = None,
    *,
    derivatives: str | Array = "computed",
) -> Array:
    """Program a device, play `inputs` and return the unfiltered output, (steps, outputs).

    Parameters
    ----------
    inputs : (steps, inputs), one row for each step of the device; by default the system's task
    derivatives : of the inputs: "computed" by differences, held at "zero", or an array
        (j, steps, inputs) of the first j
    """
    solution = as_solution(weights)
    system = solution.system
    with connect(device) as session:
        if inputs is None:
            inputs = system.task_inputs(session.info.dt)
        inputs = numbers("inputs", inputs)
        inputs = inputs[:, np.newaxis] if inputs.ndim == 1 else inputs
        if inputs.shape[1:] != (system.external_inputs,):
            raise InputError(
                f"inputs must be (steps, {system.external_inputs}), not {inputs.shape}."
            )
        require_steps(len(inputs), system.external_inputs)
        if isinstance(derivatives, str):
            require_choice("derivatives", derivatives, ("computed", "zero"))
            given = np.zeros((0, *inputs.shape)) if derivatives == "zero" else None
        elif system.ports is not None:
            raise InputError("a Nengo model filters its inputs, so derivatives cannot be supplied.")
        elif (given := numbers("derivatives", derivatives)).shape[1:] != inputs.shape:
            raise InputError(f"derivatives must be (j, {len(inputs)}, {system.external_inputs}).")
        with stage(f"Running {system.name}"):
            return play(solution, session, inputs, given=given)


def deploy_files(
    weights: PathLike,
    device: DeviceLike,
    source: PathLike | None,
    target: PathLike | None,
    smoothing: float = 0.0,
    derivatives: str = "computed",
) -> dict[str, Any]:
    """Deploy with inputs from one CSV file and outputs to another; say what was run."""
    require_range("the filter", smoothing, 0)
    require_choice("--derivatives", derivatives, ("computed", "zero", *["supplied"] * bool(source)))
    solution = load_weights(weights)
    if target is not None:
        check_destination(target, sources=[source] if source else [])
    with connect(device) as session:
        dt = session.info.dt
        require_same_board(str(weights), solution.info, solution.readout, session.info)
        times, inputs, q = None, None, solution.system.external_inputs
        given: str | Array = derivatives
        if source is not None:
            times, inputs = read_inputs(source, q, dt, repeated=derivatives == "supplied")
            if derivatives == "supplied":
                inputs, *rest = np.hsplit(inputs, inputs.shape[1] // q)
                given = np.array(rest)
        output = deploy(solution, session, inputs, derivatives=given)
        usage = _usage(solution, session)
    if target is not None:
        times = dt * np.arange(len(output)) if times is None else times
        write_outputs(target, times, lowpass(output, smoothing, dt))
    return {"steps": len(output), "dt": dt, "usage": usage}
