"""Why weights are no better: the model is run again, with one cause switched off at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calib.base.arrays import take
from calib.base.errors import CalibError
from calib.base.progress import collecting_warnings
from calib.base.text import counted, in_hertz, seconds
from calib.identify.somas.operating_points import typical_top_rate
from calib.model.calibration import Calibration
from calib.model.chip import ChipModel
from calib.solve.baselines import assumed_model
from calib.solve.solution import Solution
from calib.solve.solver import Solver
from calib.systems.scores import GOOD_NRMSE
from calib.validate.expected_error import ErrorEstimate, Source
from calib.validate.poor_settings import RELIEF, poor_setting
from calib.validate.task_simulation import TaskSimulation

# The task is tried at this size too, if it takes the state to the edge of its range.
_SMALLER = 0.5

_REFINE = "refine with calib solve --device"
NO_RESPONSES = (
    "the board has no measurement of its neurons' dynamic responses; "
    f"calibrate it with its driver, or {_REFINE}"
)
_BASELINES = {
    "nominal": "they take every synapse to be the data sheet's; use the identified method",
    "paper": "static tuning curves leave out the dynamic responses; use identified weights",
}


def likeliest_cause(
    solver: Solver, solution: Solution, estimate: ErrorEstimate, error: float, refined: float | None
) -> str:
    """Return what counts most in the expected `error` of unrefined weights, and its remedy.

    `refined` is the error that refinement has left, if there was any.
    """
    is_refined = refined is not None
    is_poor = error > GOOD_NRMSE and solution.method == "identified"
    if is_poor and (setting := poor_setting(solver.calibration)):
        return setting
    if solution.system.slowing_error > RELIEF * error:
        slower = "solve at a smaller --speedup" if solution.info.speedup > 1 else "slow them"
        return f"the model's synapses are faster than this chip's can be made to act; {slower}"
    on_neurons = _advice_on_neurons(solution, solver.calibration, refined or error)
    remedy = on_neurons if is_refined else _REFINE
    on_model = estimate.nrmse(())
    if on_model > RELIEF * error:
        return _why_on_model(solver, solution, estimate.simulation, on_model, on_neurons)
    sources = sorted(estimate.sources, key=lambda source: source.value)
    source = min(sources, key=lambda source: estimate.nrmse(estimate.sources - {source}))
    calibration, name = solver.calibration, solution.system.name
    if source is Source.UNMODELLED and (check := calibration.network_check):
        longer = "solve with a larger --budget" if is_refined else _REFINE
        return f"in the calibration's check, {check.describe()}, which adds up in {name}; {longer}"
    neurons = counted(int(solution.layout.used.sum()), "neuron")
    return {
        Source.SPIKE_NOISE: f"the spike noise of {neurons} adds up in {name}; {on_neurons}",
        Source.FIT: f"small errors of the calibration add up over the task of {name}; {remedy}",
        Source.CONNECTIONS: f"single connections differ from their weights by about "
        f"{calibration.model.connection_scatter:.0%}; {remedy}",
        Source.UNMEASURED_LEAD: _too_fast(calibration.model, solution)
        if calibration.model.tuning.dynamics
        else NO_RESPONSES,
        Source.LOST_SPIKES: f"the readout lost {calibration.lost_share:.1%} of its spikes during "
        "calibration; mend it, and calibrate again",
    }[source]


def _why_on_model(
    solver: Solver, solution: Solution, simulation: TaskSimulation, error: float, advice: str
) -> str:
    """Return why weights miss by `error` even on the model, with no noise and nothing in doubt."""
    calibration, name = solver.calibration, solution.system.name
    if solution.method in _BASELINES:
        assumed = assumed_model(solution.method, calibration)
        assumed = replace(assumed, tuning=assumed.tuning.static)
        outputs = simulation.outputs([take(assumed, solution.layout.used)])
        if simulation.nrmse(outputs, simulation.ideal) < RELIEF * error:
            return _BASELINES[solution.method]
    if simulation.peak_radius > 1 and _error_of(solution, calibration, _SMALLER) < RELIEF * error:
        return f"the task takes {name} beyond its range; give larger radii, or smaller inputs"
    if limit := solver.binding_limit():
        return limit
    if error > RELIEF * GOOD_NRMSE:  # Below that, a cause is not worth the time of solving again.
        errors = {
            cause: _solved_error(solver, better)
            for cause, better in _better_chips(solver, solution)
        }
        cause = min(errors, key=errors.__getitem__, default=None)
        if cause is not None and errors[cause] < RELIEF * error:
            return cause
    neurons = counted(int(solution.layout.used.sum()), "neuron")
    return f"no one limit of the chip was found, so {neurons} may be too few for {name}; {advice}"


def _advice_on_neurons(solution: Solution, calibration: Calibration, error: float) -> str:
    """Advise more neurons only if the chip has them. Otherwise say what it can hold."""
    used, usable = int(solution.layout.used.sum()), int(calibration.usable.sum())
    if solution.system.host_filters is not None and used < RELIEF * usable:
        return f"give its ensembles more neurons, of the {usable:,} that this chip can use"
    # The square of the error grows with the dimensions that share the neurons.
    dimensions = solution.layout.encoders.shape[1]
    held = int(dimensions * usable / used * (GOOD_NRMSE / error) ** 2)
    if held >= dimensions:
        return "this chip has few or none to spare"
    if not held:
        return (
            "this chip cannot hold even one such dimension well, so make the task briefer or slower"
        )
    return f"this chip can hold about {counted(held, 'such dimension')} well, and not {dimensions}"


def _better_chips(solver: Solver, solution: Solution) -> Iterator[tuple[str, Calibration]]:
    """Yield properties of the chip that may count, each with a calibration that is free of it."""
    calibration = solver.calibration
    info, model, synapses = calibration.info, calibration.model, calibration.synapses
    if info.drive_limit is not None:
        cause = f"the drive is limited to {info.drive_limit:g}; slow the system or its input"
        yield cause, replace(calibration, info=replace(info, drive_limit=None))
    if info.weight_bits is not None:
        cause = f"weights are rounded to {info.weight_bits} bits; use more bits"
        yield cause, replace(calibration, info=replace(info, weight_bits=None, drive_step=None))
    if model.tuning.dynamics is not None:
        instant = replace(model.tuning.dynamics, weights=0 * model.tuning.dynamics.weights)
        tuning = replace(model.tuning, dynamics=instant)
        yield _too_fast(model, solution), replace(calibration, tuning=tuning)
    if model.tuning.adaptation is not None:
        cause = "the neurons' adaptation works against the synapses' lag; turn it down"
        yield cause, replace(calibration, tuning=replace(model.tuning, adaptation=None))
    if model.nonlinearity is not None:
        cause = "the synapses are far from linear under load; bias them to be more so"
        yield cause, replace(calibration, nonlinearity=None)
    if model.fast_taus.any():
        rest = float(np.median((model.lags - model.taus)[solution.layout.used]))
        cause = (
            f"{solution.system.name} is too fast for these synapses, whose further poles and delay "
            f"add {seconds(rest, 2)}; slow it and its inputs"
        )
        polynomial = np.zeros_like(synapses.polynomial)
        polynomial[:, 0], polynomial[:, 1] = 1, np.nan_to_num(synapses.lag)
        order = synapses.order.clip(0, 1)
        plain = replace(synapses, polynomial=polynomial, order=order, delay=0 * synapses.delay)
        yield cause, replace(calibration, synapses=plain)


def _too_fast(model: ChipModel, solution: Solution) -> str:
    hertz = solution.system.rms_frequency / (2 * np.pi)
    top_rate = typical_top_rate(model.tuning, solution.layout.used)
    return (
        f"{solution.system.name} moves at about {in_hertz(hertz, 2)}, which is too fast for the "
        f"way that these neurons respond, at up to {in_hertz(top_rate)}; slow it and its inputs"
    )


def _error_of(solution: Solution, calibration: Calibration, size: float = 1.0) -> float:
    simulation = TaskSimulation(solution, calibration.model, size)
    error = simulation.nrmse(simulation.outputs([simulation.model]), simulation.ideal)
    return np.inf if np.isnan(error) else error


def _solved_error(solver: Solver, calibration: Calibration) -> float:
    try:
        with collecting_warnings():  # They would be about a chip that the user does not have.
            other = solver.for_board(calibration)
            return _error_of(other.checked(other.solution()), calibration)
    except CalibError:
        return np.inf
