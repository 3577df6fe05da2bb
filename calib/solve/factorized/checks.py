"""What can be foreseen of factorized weights without a run: poles, drive and rounding."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.factorized.channel_limit import fold_solution, folding_for
from calib.solve.solution import LimitNote, Prediction, Solution
from calib.theory.drives import peak_drives

# Warnings start at this share of the drive lost to rounding, and of the neurons short of drive.
_MAX_ROUNDING_LOSS = 0.01
_MAX_LIMITED_SHARE = 0.1


def check(design: BaseDesign, solution: Solution) -> Solution:
    """Return `solution` with its prediction and warnings, and within the board's channels."""
    drives = peak_drives(solution.weights.mixing, design.task_channels)[design.layout.used]
    prediction = Prediction(design.poles, float(drives.max()), design.rounding_loss(solution))
    weights = f"{solution.method} weights"
    notes = list(solution.notes)
    if growth := unwanted_growth(design):
        notes.append(f"{weights}: they {growth}.")
    if shortfall := _drive_shortfall(design, solution, drives):
        notes.append(LimitNote(f"{weights}: {shortfall}"))
    if prediction.rounding_loss > _MAX_ROUNDING_LOSS:
        notes.append(
            LimitNote(
                f"{weights}: rounding to {solution.info.weight_bits} bits changes the drive by "
                f"{prediction.rounding_loss:.1%}; use more bits, or refine with the device."
            )
        )
    solution = replace(solution, prediction=prediction, notes=tuple(notes))
    folding = folding_for(solution, solution.weights, solution.info)
    return solution if folding is None else fold_solution(solution, folding)


def unwanted_growth(design: BaseDesign) -> str | None:
    """Describe the fastest growth that the system does not ask for, if it is beyond doubt."""
    poles = design.poles
    wanted = max(float(design.system.poles().real.max()), 0)
    # The prediction itself is off by a little, and by more for fast poles.
    tolerated = 1.1 * wanted + 0.05 / design.calibration.info.scaled(1) + 0.003 * np.abs(poles)
    growing = poles[poles.real > tolerated]
    if not len(growing):
        return None
    if design.nominal:
        advice = "Use the identified or refined method, which allow for the measured synapses"
    else:
        advice = (
            "It is too fast for these synapses: slow its fastest poles or, "
            "for a long transport delay, pass --lambert"
        )
    return (
        f"make {design.system.name} unstable: the loop has a pole that grows at "
        f"{growing[0].real:.3g}/s, at {abs(growing[0].imag) / (2 * np.pi):.3g} Hz. {advice}"
    )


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
