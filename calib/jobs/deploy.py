"""Running weights on a device."""

from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import stage
from calib.bench.inputs import read_inputs
from calib.identify.calibration import require_usable_on
from calib.jobs.solve import WeightsLike, as_solution, device_usage
from calib.probe.session import DeviceLike, connect
from calib.refine.playback import play
from calib.store.csv_file import write_outputs
from calib.store.destinations import check_destination
from calib.store.weights import load_weights
from calib.systems.base import System
from calib.systems.numbers import as_numbers
from calib.systems.signals import require_steps
from calib.theory.filters import lowpass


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
        inputs = as_numbers("inputs", inputs)
        inputs = inputs[:, np.newaxis] if inputs.ndim == 1 else inputs
        if inputs.shape[1:] != (system.n_external_inputs,):
            raise InputError(
                f"inputs must be (steps, {system.n_external_inputs}), not {inputs.shape}."
            )
        require_steps(len(inputs), system.n_external_inputs)
        given = _given_derivatives(system, inputs, derivatives)
        with stage(f"Running {system.name}"):
            return play(solution, session, inputs, given_derivatives=given)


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
) -> dict[str, Any]:
    """Deploy with inputs from one CSV file and outputs to another; say what was run."""
    require_range("the filter", smoothing, 0)
    choices = ("computed", "zero", "supplied") if source else ("computed", "zero")
    require_choice("--derivatives", derivatives, choices)
    solution = load_weights(weights)
    if target is not None:
        check_destination(target, sources=[source] if source else [])
    with connect(device) as session:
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
        usage = device_usage(solution, session)
    if target is not None:
        times = dt * np.arange(len(output)) if times is None else times
        write_outputs(target, times, lowpass(output, smoothing, dt))
    return {"steps": len(output), "dt": dt, "usage": usage}
