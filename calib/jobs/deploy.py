"""Running weights on a device."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CheckError, InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import stage, warn
from calib.base.progress_bar import overall_bar
from calib.jobs.solve import WeightsLike, as_solution, with_script
from calib.jobs.systems import SystemLike
from calib.model.calibration import require_usable_on
from calib.probe.opening import DeviceLike, connect, device_files
from calib.probe.session import Session
from calib.readers.inputs import read_inputs
from calib.refine.playback import Played, play, program
from calib.solve.solution import Solution
from calib.store.csv_file import write_outputs, write_spikes
from calib.store.destinations import check_destination
from calib.store.weights import load_weights
from calib.systems.base import System
from calib.systems.numbers import as_numbers
from calib.systems.signals import require_steps
from calib.theory.filters import lowpass
from calib.validate.deployed_run import RunVerdict, describe_doubt, judge_run
from calib.validate.score import suspects_readout
from calib.validate.task import task_inputs
from calib.validate.warnings import (
    warn_if_unproven,
    warn_of_lossy_readout,
    warn_of_missing_code,
    warn_of_temperature,
)
from devices.data_sheets import DeviceInfo


@overall_bar()
def deploy(
    weights: WeightsLike,
    device: DeviceLike,
    inputs: Array | None = None,
    *,
    derivatives: str | Array = "computed",
    force: bool = False,
) -> Array:
    """Program a device with weights, play inputs through them, and check that run.

    Parameters
    ----------
    weights : a `Solution`, or a weights file
    device : a spec, or an open device
    inputs : (steps, inputs), one row for each step of the device; by default the system's task
    derivatives : of the inputs: "computed" by differences, held at "zero", or an array
        (j, steps, inputs) of the first j
    force : return the output of a run that fails, with a warning, instead of a `CheckError`

    Returns
    -------
    (steps, outputs), the decoded output. It is not filtered, so it shows single spikes.

    Raises
    ------
    InputError : if the inputs do not fit the system, or the weights are for another board
    CheckError : if the run is bad, the chip is another, or a change of the chip has taken the
        error above 0.2. The error's `output` is that of the run.
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> weights = calib.solve_weights("integrator", board)
    >>> calib.deploy(weights, "analog,neurons=100", [2.0] * 2000).shape
    (2000, 1)
    """
    solution = as_solution(weights)
    with connect(device) as session, session.in_time_of(solution.info):
        played, _, failure = checked_run(solution, session, inputs, derivatives, force)
    if failure:
        raise CheckError(failure, played.output)
    return played.output


def checked_run(
    solution: Solution,
    session: Session,
    inputs: Array | None,
    derivatives: str | Array,
    force: bool,
) -> tuple[Played, RunVerdict, str | None]:
    """Return what was played, the verdict on it, and why it fails unless that is forced."""
    system, is_task = solution.system, inputs is None
    inputs = as_numbers("inputs", task_inputs(solution, session.info.dt) if is_task else inputs)
    inputs = inputs[:, np.newaxis] if inputs.ndim == 1 else inputs
    if inputs.shape[1:] != (system.n_external_inputs,):
        raise InputError(f"inputs must be (steps, {system.n_external_inputs}), not {inputs.shape}.")
    require_steps(len(inputs), system.n_external_inputs)
    given = _given_derivatives(system, inputs, derivatives)
    warn_of_missing_code(system)

    def run() -> tuple[Played, RunVerdict]:
        with stage(f"Running {system.name}", 0.9):
            played = play(solution, session, inputs, given)
            return played, judge_run(solution, inputs, is_task, played, session.info)

    played, judged = run()
    if not judged.excess and suspects_readout(solution, judged.nrmse or 0, judged.check):
        if session.test_bus():
            played, judged = run()
        else:
            program(solution, session)  # The test of the bus has programmed its own weights.
    _warn_of_doubts(solution, judged, session.info)
    if judged.failed and not force:
        return played, judged, describe_doubt(solution, judged, session.info)
    if judged.failed or judged.is_doubtful:
        warn(describe_doubt(solution, judged, session.info))
    return played, judged, None


def _warn_of_doubts(solution: Solution, judged: RunVerdict, device: DeviceInfo) -> None:
    """Warn of what may have spoilt a run, unless it has proven good."""
    if judged.verdict == "good":
        return
    if judged.excess:
        warn(
            f"the inputs are far beyond what the {solution.method} weights were made for: "
            f"{judged.excess}."
        )
    warn_of_lossy_readout(solution)
    if not judged.is_scored:
        warn_if_unproven(solution)
    if judged.check is None:
        warn_of_temperature(solution.info, device)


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


class Deployed(NamedTuple):
    """What `deploy_files` ran, and why that fails, if it does."""

    steps: int
    dt: float
    speedup: float
    usage: dict[str, Any]
    run: RunVerdict
    failure: str | None


def deploy_files(
    weights: PathLike,
    device: DeviceLike,
    source: PathLike | None,
    target: PathLike | None,
    smoothing: float = 0.0,
    derivatives: str = "computed",
    script: SystemLike | None = None,
    force: bool = False,
    spikes: PathLike | None = None,
) -> Deployed:
    """Deploy with inputs from one CSV file and outputs and spikes to others, even if it fails."""
    require_range("the filter", smoothing, 0)
    choices = ("computed", "zero", "supplied") if source else ("computed", "zero")
    require_choice("--derivatives", derivatives, choices)
    solution = load_weights(weights)
    if script is not None:
        solution = with_script(solution, script)
    if (
        spikes is not None
        and target is not None
        and Path(spikes).resolve() == Path(target).resolve()
    ):
        raise InputError("--output and --spikes name the same file.")
    for written in filter(None, (target, spikes)):
        check_destination(written, sources=[*device_files(device), *([source] if source else [])])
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
        played, judged, failure = checked_run(solution, session, inputs, given, force)
        usage = program(solution, session)
    output, fired = played.output, played.run.spikes
    times = dt * np.arange(len(output)) if times is None else times
    if target is not None:
        write_outputs(target, times, lowpass(output, smoothing, dt))
    if spikes is not None:
        write_spikes(spikes, times, fired, solution.ids, solution.layout.population)
    return Deployed(len(output), dt, solution.info.speedup, usage, judged, failure)
