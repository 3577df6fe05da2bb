"""What can be foreseen before weights are deployed: poles, drive, rounding and the error."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CheckError
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.factorized.channel_limit import fold_solution, folding_for
from calib.solve.factorized.diagnosis import diagnose
from calib.solve.factorized.expected_error import ExpectedError, expected_error
from calib.solve.solution import Prediction, Solution
from calib.theory.drives import peak_drives
from devices.contract import Weights

# Warnings start at this share of the drive lost to rounding, and of the neurons short of drive.
_MAX_ROUNDING_LOSS = 0.01
_MAX_LIMITED_SHARE = 0.1

# An expected error below this needs no explanation.
_NOTABLE_NRMSE = 0.08


class LimitNote(str):
    """A note on what the device's drive or bits cost. Good weights need no warning of it."""


def require_stable(design: BaseDesign, force: bool = False) -> None:
    """Refuse a design that makes a stable system unstable, unless the user insists."""
    system = design.system
    system_is_stable = system.poles().real.max() < -1e-9 * system.bandwidth
    if system_is_stable and not force and (growth := _unwanted_growth(design)):
        raise CheckError(
            f"{design.method} weights {growth} Pass --force to have the weights anyway."
        )


def check(design: BaseDesign, solution: Solution) -> Solution:
    """Return `solution` with its prediction and warnings, and within the board's channels."""
    drives = peak_drives(solution.weights.mixing, design.task_channels)[design.layout.used]
    notes = []
    if growth := _unwanted_growth(design):
        notes.append(f"they {growth}")

    folding = folding_for(solution, solution.weights, solution.info)
    as_felt = solution
    if folding is not None:
        mixing = solution.weights.mixing[:, : len(folding)] @ folding
        as_felt = replace(solution, weights=Weights(solution.weights.decoders, mixing))
    expected = expected_error(design, as_felt)
    prediction = Prediction(
        poles=design.poles,
        peak_drive=float(drives.max()),
        rounding_loss=design.rounding_loss(solution),
        nrmse=None if expected is None else expected.nrmse,
    )
    if expected is not None and design.method == "identified":
        notes += _missing_dynamics(design, expected)
    limit_notes = []
    if shortfall := _drive_shortfall(design, solution, drives):
        limit_notes.append(shortfall)
    if prediction.rounding_loss > _MAX_ROUNDING_LOSS:
        limit_notes.append(
            f"rounding to {solution.info.weight_bits} bits changes the drive by "
            f"{prediction.rounding_loss:.1%}; use more bits, or refine with the device."
        )
    diagnosis = diagnose(design, prediction, expected, solution.correction is not None)
    task_inputs = design.system.stored_task(solution.info.dt)
    solution = replace(
        solution,
        task_inputs=None if task_inputs is None else task_inputs.astype(np.float32),
        prediction=replace(prediction, diagnosis=diagnosis),
        notes=(
            *solution.notes,
            *(f"{solution.method} weights: {note}" for note in notes),
            *(LimitNote(f"{solution.method} weights: {note}") for note in limit_notes),
        ),
    )
    return solution if folding is None else fold_solution(solution, folding)


def _unwanted_growth(design: BaseDesign) -> str | None:
    """Describe the fastest growth that the system does not ask for, if it is beyond doubt."""
    poles = design.poles
    wanted = max(float(design.system.poles().real.max()), 0)
    # The prediction itself is off by a little, and by more for fast poles.
    tolerated = 1.1 * wanted + 0.05 / design.calibration.info.scaled(1) + 0.003 * np.abs(poles)
    growing = poles[poles.real > tolerated]
    if not len(growing):
        return None
    if design.nominal:
        advice = "Use the identified or refined method, which allow for the measured synapses."
    else:
        advice = (
            "It is too fast for these synapses: slow its fastest poles or, "
            "for a long transport delay, pass --lambert."
        )
    return (
        f"make {design.system.name} unstable: the loop has a pole that grows at "
        f"{growing[0].real:.3g}/s, at {abs(growing[0].imag) / (2 * np.pi):.3g} Hz. {advice}"
    )


def _missing_dynamics(design: BaseDesign, expected: ExpectedError) -> list[str]:
    """Warn if the error is large mainly because the neurons' responses in time are unknown."""
    if expected.nrmse < max(_NOTABLE_NRMSE, 2 * expected.if_measured):
        return []
    remedy = "calibrate it again with its driver, or refine with --device"
    if not design.calibration.traits.from_driver:
        remedy = "with a driver, calibrate or refine the board"
    return [
        f'board "{design.calibration.info.board_id}" has no measurement of how its neurons respond '
        f"in time, and {design.system.name} is sensitive to that: "
        f"expect an NRMSE of about {expected.nrmse:.2g}. To mend it, {remedy}."
    ]


def _drive_shortfall(design: BaseDesign, solution: Solution, drives: Array) -> str | None:
    """Describe how far the device's limit holds the neurons back, if it holds many."""
    limit = design.calibration.info.drive_limit
    if limit is None:
        return None
    used = design.layout.used
    layout = design.layout
    peaks = drives + design.drive_noise(solution.weights)[used]
    full_range = 1 if design.nominal else design.tuning.scale[used]
    needed = peaks * full_range / layout.scale[used]
    limited = np.mean(needed > limit)
    if limited <= _MAX_LIMITED_SHARE:
        return None
    return (
        f"{design.system.name} needs a drive of up to {needed.max():.2g}, spike noise included, "
        f"but the device's limit is {limit:g}: "
        f"{limited:.0%} of neurons cannot use their whole range, "
        f"and {np.mean(peaks > limit):.0%} will clip. "
        "Slow the system or its input, or give larger radii."
    )
