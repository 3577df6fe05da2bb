"""What can be foreseen of a crossbar's weights, and which of its limits binds."""

from dataclasses import replace

import numpy as np

from calib.base.errors import CheckError
from calib.base.text import counted, seconds
from calib.identify.calibration import Calibration
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.crossbar.expected_error import expected_nrmse
from calib.solve.solution import Prediction, Solution
from calib.systems.base import System
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE

# A neuron's current is sound if it misses by less than this share of its swing. A limit binds if it
# multiplies that error by this much, or if this share of the weights is at the highest level.
_SOUND_ERROR = 0.05
_BINDING_FACTOR = 1.5
_BINDING_SHARE = 0.25
# Where the weights are too weak, the neurons work over these shares of their range instead.
_SMALLER_SHARES = (0.4, 0.15)
_MAX_RADIANS_PER_LAG = 3.0
_MAX_MEMORY_LAGS = 120
_ENOUGH_NEURONS_PER_DIMENSION = 60
_NOTABLE_MISFIT = 0.04


def crossbar_design(
    system: System, calibration: Calibration, method: str, split: bool | None
) -> CrossbarDesign:
    """Return the design for a method; for "refined", the one that refinement starts from."""
    method = "identified" if method == "refined" else method
    best = CrossbarDesign(system, calibration, method, split)
    for share in _SMALLER_SHARES:
        if best.model_error < GOOD_NRMSE or not _weights_are_too_weak(best):
            break
        best = min(
            best,
            CrossbarDesign(system, calibration, method, split, share),
            key=lambda d: d.model_error,
        )
    return best


def _weights_are_too_weak(design: CrossbarDesign) -> bool:
    _, pruned, _, at_top = np.median(design.costs, 0)
    return design.plan.strength < 1 or (pruned > _SOUND_ERROR and at_top > _BINDING_SHARE)


def binding_limit(design: CrossbarDesign) -> str | None:
    """Return the limit of the chip that spoils the weights, and the remedy, if one does."""
    limits = design.limits
    unpruned, pruned, rounded, at_top = np.median(design.costs, 0)
    levels = min(receptor.levels for receptor in limits.receptors)
    signs = {receptor.sign for receptor in limits.receptors}
    if design.plan.strength < 1:
        return (
            f"the input lines can give only {design.plan.strength:.0%} of the drive that the "
            "inputs need; raise max_input_rate or n_inputs, or slow the inputs"
        )
    if rounded < _SOUND_ERROR:
        return None
    if pruned > _BINDING_FACTOR * unpruned and rounded < _BINDING_FACTOR**2 * pruned:
        return f"a fan-in of {limits.fan_in} is too small; raise fan_in"
    if rounded > _BINDING_FACTOR * pruned:
        return (
            f"one of the {counted(levels, 'level')} of a weight is too large a step; "
            "use more levels, or make a unit of weight weaker"
        )
    if at_top > _BINDING_SHARE:
        return (
            f"the weights are too weak even at their {counted(levels, 'level')}; "
            "make a unit of weight stronger, or use more neurons and fan-in"
        )
    if signs in ({1}, {-1}):
        return "all receptors have the same sign; a network needs both excitation and inhibition"
    return None


def require_workable(design: CrossbarDesign, force: bool = False) -> None:
    """Refuse weights that fail even on the model that they were made for, unless forced."""
    limit = binding_limit(design)
    runs_away = design.stray_growth > 0 and design.model_error > GOOD_NRMSE
    if force or not (runs_away or (limit and design.model_error > BAD_NRMSE)):
        return
    problem = (
        "would run away" if runs_away else f"would miss by an NRMSE of {design.model_error:.2g}"
    )
    raise CheckError(
        f"{design.method} weights for {design.system.name} {problem}: "
        f"{limit or _diagnose(design, False)}. "
        "Pass --force to have the weights anyway."
    )


def check(design: CrossbarDesign, solution: Solution) -> Solution:
    """Return `solution` with its prediction and warnings."""
    assert solution.wiring is not None
    if solution.rounds:
        # The model is meant to miss now. Errors in the short trials grow as a random walk does.
        growth = np.sqrt(max(design.system.task.duration / design.trial_duration, 1))
        expected: float | None = solution.rounds[-1].best_error * min(float(growth), 1.5)
    else:
        expected = expected_nrmse(solution, design.calibration)
    runs = design.model_runs
    poles = np.append(np.linalg.eigvals(design.trials.jacobian(runs)), design.stray_growth)
    _, pruned, rounded, _ = np.median(design.costs, 0)
    notes = []
    if design.stray_growth > 0:
        notes.append(
            f"{solution.method} weights: a mode that represents nothing grows at "
            f"{design.stray_growth:.2g}/s."
        )
    prediction = Prediction(
        poles=poles[np.argsort(-poles.real)].astype(complex),
        peak_drive=float(
            (np.abs(design.placement.centres) + design.placement.layout.scale)[
                solution.layout.used
            ].max()
        ),
        rounding_loss=float(np.sqrt(max(rounded**2 - pruned**2, 0))),
        nrmse=expected,
        diagnosis=_diagnose(design, bool(solution.rounds)),
    )
    task_inputs = design.system.stored_task(solution.info.dt)
    return replace(
        solution,
        task_inputs=None if task_inputs is None else task_inputs.astype(np.float32),
        prediction=prediction,
        notes=(*solution.notes, *notes),
    )


def _diagnose(design: CrossbarDesign, is_refined: bool) -> str:
    """Return the likeliest cause of a large error. Those that no better method mends come first."""
    system, calibration = design.system, design.calibration
    used = int(design.placement.layout.used.sum())
    dimensions = design.placement.encoders.shape[1]
    refine = "use more neurons" if is_refined else "refine with --device, or use more neurons"
    dynamics = design.placement.tuning.dynamics
    if calibration.lost_share:
        return f"the readout lost {calibration.lost_share:.1%} of its spikes; mend it first"
    if system.bandwidth * design.lag > _MAX_RADIANS_PER_LAG:
        return (
            f"{system.name} moves at up to {system.bandwidth / (2 * np.pi):.3g} Hz, which is too "
            f"fast for receptors of {seconds(design.lag, 2)}; keep it and its inputs below about "
            f"{_MAX_RADIANS_PER_LAG / design.lag / (2 * np.pi):.2g} Hz"
        )
    if limit := binding_limit(design):
        return limit
    memory = min(system.task.duration, 1 / max(-system.poles().real.max(), 1e-300))
    if memory > _MAX_MEMORY_LAGS * design.lag:
        return (
            f"{system.name} must keep its state for {memory / design.lag:.0f} times the receptors' "
            f"{seconds(design.lag, 2)}, so small errors add up; slow the receptors"
        )
    if calibration.compression:
        remedy = "bias them to be more linear" if is_refined else "refine with --device"
        return f"the synapses lose {calibration.compression:.0%} of their gain under load; {remedy}"
    if design.method == "nominal":
        return (
            "they take every receptor to be the data sheet's; use the identified or refined method"
        )
    if design.method == "paper":
        return (
            "static tuning curves leave out how neurons respond in time; use the identified method"
        )
    if used < _ENOUGH_NEURONS_PER_DIMENSION * dimensions:
        return (
            f"{used} neurons are too few for {counted(dimensions, 'dimension')}; "
            f"use at least {2 * _ENOUGH_NEURONS_PER_DIMENSION} for each"
        )
    if dynamics is not None and dynamics.common_error > _NOTABLE_MISFIT:
        return f"the calibration describes these neurons poorly; {refine}"
    return f"connections differ a little from their weights, which adds up over the task; {refine}"
