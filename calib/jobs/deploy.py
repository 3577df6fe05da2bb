"""Running weights on a device."""

from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import stage, warn
from calib.base.text import first_few
from calib.identify.calibration import require_usable_on
from calib.jobs.solve import WeightsLike, as_solution, with_script
from calib.jobs.systems import SystemLike
from calib.probe.opening import DeviceLike, connect, device_files
from calib.probe.session import Session
from calib.readers.inputs import read_inputs
from calib.refine.playback import play, program
from calib.solve.solution import Solution
from calib.store.csv_file import write_outputs
from calib.store.destinations import check_destination
from calib.store.weights import load_weights
from calib.systems.base import System
from calib.systems.numbers import as_numbers
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE
from calib.systems.signals import require_steps
from calib.theory.filters import lowpass
from calib.validate.deployed_run import check_run
from calib.validate.warnings import (
    is_surprising,
    warn_of_error,
    warn_of_temperature,
    warn_of_verdict,
)


def deploy(
    weights: WeightsLike,
    device: DeviceLike,
    inputs: Array | None = None,
    *,
    derivatives: str | Array = "computed",
) -> Array:
    """Program a device with weights, and play inputs through them.

    Parameters
    ----------
    weights : a `Solution`, or a weights file
    device : a spec, or an open device
    inputs : (steps, inputs), one row for each step of the device; by default the system's task
    derivatives : of the inputs: "computed" by differences, held at "zero", or an array
        (j, steps, inputs) of the first j

    Returns
    -------
    (steps, outputs), the decoded output. It is not filtered, so it shows single spikes.

    Raises
    ------
    InputError : if the inputs do not fit the system, or the weights are for another board
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> weights = calib.solve_weights("integrator", board)
    >>> calib.deploy(weights, "analog,neurons=100", [0.5] * 2000).shape
    (2000, 1)
    """
    solution = as_solution(weights)
    system = solution.system
    with connect(device) as session, session.in_time_of(solution.info):
        is_task = inputs is None
        if inputs is None:
            inputs = _task_inputs(solution, session.info.dt)
        inputs = as_numbers("inputs", inputs)
        inputs = inputs[:, np.newaxis] if inputs.ndim == 1 else inputs
        if inputs.shape[1:] != (system.n_external_inputs,):
            raise InputError(
                f"inputs must be (steps, {system.n_external_inputs}), not {inputs.shape}."
            )
        require_steps(len(inputs), system.n_external_inputs)
        given = _given_derivatives(system, inputs, derivatives)
        warn_of_verdict(solution)
        _warn_of_missing_code(system)
        warn_of_temperature(solution.info, session.info)
        with stage(f"Running {system.name}"):
            # The weights' own error is known only for their task.
            tolerated = GOOD_NRMSE if is_task else BAD_NRMSE
            return _play_checked(solution, session, inputs, given, tolerated)


def _task_inputs(solution: Solution, dt: float) -> Array:
    system = solution.system
    if not isinstance(system, OpaqueSystem) or system.host_filters is None:
        return system.task_inputs(dt)
    stored = solution.task_inputs
    if stored is None:
        raise InputError(
            f'these weights do not hold the task of "{system.name}"; give deploy its inputs, '
            "or solve them again."
        )
    # Weights from bench recordings may run at any step.
    times = (np.arange(round(len(stored) * solution.info.dt / dt)) + 1) * dt
    stored_times = (np.arange(len(stored)) + 1) * solution.info.dt
    return np.array([np.interp(times, stored_times, x) for x in stored.T]).reshape(-1, len(times)).T


def _warn_of_missing_code(system: System) -> None:
    filters = system.host_filters
    if isinstance(system, OpaqueSystem) and filters is not None and filters.code:
        warn(
            f"a weights file holds no code, so this leaves out {first_few(filters.code, 3)}. "
            "The inputs and outputs are those at the chip's edge, which calib show lists. "
            "Pass --system with the script to run the whole model."
        )


def _play_checked(
    solution: Solution, session: Session, inputs: Array, given: Array | None, tolerated: float
) -> Array:
    """Play `inputs`, and warn if they are too much for the weights or if the output is wrong."""
    output = play(solution, session, inputs, given_derivatives=given)
    excess, error = check_run(solution.system, inputs, output, session.info.dt)
    if excess is not None:
        warn(
            f"the inputs are far beyond what the {solution.method} weights were made for: {excess}."
        )
    if error is None or error <= tolerated:
        return output
    if is_surprising(solution, error):
        if session.test_bus():
            return _play_checked(solution, session, inputs, given, tolerated)
        program(solution, session)  # The test of the bus has programmed its own weights.
    elif error <= BAD_NRMSE or solution.verdict == "bad":
        return output
    warn_of_error(solution, error, session.info, "these inputs")
    return output


def _given_derivatives(system: System, inputs: Array, derivatives: str | Array) -> Array | None:
    """Return (j, steps, inputs), the derivatives that are not zero; None to compute them all."""
    if isinstance(derivatives, str):
        require_choice("derivatives", derivatives, ("computed", "zero"))
        return np.zeros((0, *inputs.shape)) if derivatives == "zero" else None
    if system.host_filters is not None:
        raise InputError("a Nengo model filters its inputs, so derivatives cannot be supplied.")
    given = as_numbers("derivatives", derivatives)
    if given.shape[1:] != inputs.shape:
        raise InputError(f"derivatives must be (j, {len(inputs)}, {system.n_external_inputs}).")
    return given


def deploy_files(
    weights: PathLike,
    device: DeviceLike,
    source: PathLike | None,
    target: PathLike | None,
    smoothing: float = 0.0,
    derivatives: str = "computed",
    script: SystemLike | None = None,
) -> dict[str, Any]:
    """Deploy with inputs from one CSV file and outputs to another; say what was run."""
    require_range("the filter", smoothing, 0)
    choices = ("computed", "zero", "supplied") if source else ("computed", "zero")
    require_choice("--derivatives", derivatives, choices)
    solution = load_weights(weights)
    if script is not None:
        solution = with_script(solution, script)
    if target is not None:
        check_destination(target, sources=[*device_files(device), *([source] if source else [])])
    with connect(device) as session, session.in_time_of(solution.info):
        dt = session.info.dt
        require_usable_on(str(weights), solution, session.info)
        q = solution.system.n_external_inputs
        times = inputs = None
        given: str | Array = derivatives
        if source is not None:
            times, inputs = read_inputs(source, q, dt, repeated=derivatives == "supplied")
            if derivatives == "supplied":
                inputs, *rest = np.hsplit(inputs, inputs.shape[1] // q)
                given = np.array(rest)
        output = deploy(solution, session, inputs, derivatives=given)
        usage = program(solution, session)
    if target is not None:
        times = dt * np.arange(len(output)) if times is None else times
        write_outputs(target, times, lowpass(output, smoothing, dt))
    return {
        "steps": len(output),
        "dt": dt,
        "usage": usage,
        "verdict": solution.verdict,
        "speedup": solution.info.speedup,
    }
