"""What can be foreseen of factorized weights without a run: poles, drive, rounding and notes."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, thinning
from calib.solve.design import Design
from calib.solve.factorized.channel_limit import fold_solution, folding_for
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.layout_search import cross_terms, typical_drive
from calib.solve.solution import LimitNote, MinorNote, Prediction
from calib.theory.drives import peak_drives
from devices.rounding import round_weights

# Warnings start at this share of the drive lost to rounding, and of the neurons short of drive.
_MAX_ROUNDING_LOSS = 0.01
_MAX_LIMITED_SHARE = 0.1
# A term that is left out gets a warning above this share of full-scale drive.
_NOTABLE_DRIVE = 0.01


def notes_on(design: Design) -> tuple[str, ...]:
    """Say where the weights will depart from what was asked."""
    expansion, typical, layout = design.expansion, design.typical_coefficients, design.layout
    left_out = [(what, size * abs(typical[2])) for what, size in expansion.dropped_terms]
    if expansion.network is None:  # A network's populations are its own.
        size = cross_terms(typical_drive(expansion, typical), layout.groups, expansion.subspaces)
        left_out += [("products of values in different populations", size)] * (size > 1e-6)
    notes: list[str] = [
        (MinorNote if size < _NOTABLE_DRIVE else str)(
            f"the higher derivatives of {design.system.name} leave out {what}: "
            f"about {100 * size:.2g}% of full-scale drive."
        )
        for what, size in left_out
    ]
    used, bus_rate = layout.used.sum(), design.calibration.info.max_spike_rate
    if (asked := sum(expansion.population_sizes)) > used:
        notes.append(f"the model needs {asked} neurons; the board's {used} were shared out.")
    if bus_rate is not None and used < design.calibration.usable.sum():
        notes.append(
            MinorNote(
                f"the readout's bus carries only about {bus_rate:,.0f} spikes a second, so only "
                f"{used} neurons are used. The others are held silent while the weights run."
            )
        )
    notes += [MinorNote(repeller.describe(design.system)) for repeller in design.repellers]
    return (*expansion.notes, *notes, *map(MinorNote, expansion.minor_notes))


def check(design: Design, solution: FactorizedSolution, exact: Array) -> FactorizedSolution:
    """Return `solution` with its prediction and warnings, and within the board's channels.

    `exact` are its decoders before any rounding.
    """
    drives = peak_drives(solution.weights.mixing, design.task_channels)[design.layout.used]
    prediction = Prediction(
        design.poles, float(drives.max()), _rounding_loss(design, solution, exact)
    )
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


def _rounding_loss(design: Design, solution: FactorizedSolution, exact: Array) -> float:
    """Return the RMS change in the recurrent drive from rounding the weights, as a share."""
    if (bits := solution.info.weight_bits) is None:
        return 0.0
    inputs, states, _ = design.system.coarse_run
    values = design.system.represented_values(states, inputs)[thinning(len(states), 64)]
    rates = design.tuning.at(values @ design.layout.scaled_encoders.T)
    rounded = round_weights(solution.weights, bits)
    before = rates @ exact.T @ solution.weights.mixing.T
    after = rates @ rounded.decoders.T @ rounded.mixing.T
    return float(np.linalg.norm(after - before) / (np.linalg.norm(before) + 1e-300))


def unwanted_growth(design: Design) -> str | None:
    """Describe the fastest growth that the system does not ask for, if it is beyond doubt."""
    poles = design.poles
    wanted = max(float(design.system.poles().real.max()), 0)
    # The prediction itself is off by a little, and by more for fast poles.
    tolerated = 1.1 * wanted + 0.05 / design.calibration.info.scaled(1) + 0.003 * np.abs(poles)
    growing = poles[poles.real > tolerated]
    if not len(growing):
        return None
    if design.method == "nominal":
        advice = "Use the identified or refined method, which allow for the measured synapses"
    else:
        advice = (
            "It is too fast for these synapses: slow its fastest poles or, "
            "for a long transport delay, use calib solve --lambert"
        )
    hertz = abs(growing[0].imag) / (2 * np.pi)
    oscillating = f", at {hertz:.3g} Hz" if hertz > 1e-3 * growing[0].real else ""
    return (
        f"make {design.system.name} unstable: the loop has a pole that grows at "
        f"{growing[0].real:.3g}/s{oscillating}. {advice}"
    )


def _drive_shortfall(design: Design, solution: FactorizedSolution, drives: Array) -> str | None:
    """Describe how far the device's limit holds the neurons back, if it holds many."""
    limit = design.calibration.info.drive_limit
    if limit is None:
        return None
    used = design.layout.used
    layout = design.layout
    peaks = drives + design.drive_noise(solution.weights)[used]
    full_range = 1 if design.method == "nominal" else design.tuning.scale[used]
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
