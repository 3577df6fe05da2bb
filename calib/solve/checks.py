"""What can be foreseen before weights are deployed: poles, drive and rounding."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, take, thinning
from calib.base.errors import CheckError
from calib.solve.basis import loop_coefficients, loop_step
from calib.solve.design import Design
from calib.solve.solution import Prediction, Solution
from calib.theory import series
from calib.theory.drives import peak_drives
from calib.theory.stability import loop_poles

# Poles are predicted for this many synapses, at evenly spread ranks of lag, and this many modes.
_SAMPLED_SYNAPSES = 8
_SAMPLED_MODES = 32
# Warnings start at this share of the drive lost to rounding, and of the neurons short of drive.
_MAX_ROUNDING_LOSS = 0.01
_MAX_LIMITED_SHARE = 0.1


def check(design: Design, solution: Solution, force: bool = False) -> Solution:
    """Return `solution` with its prediction and warnings; refuse it if it is wrongly unstable."""
    system = design.system
    # The poles follow from the design alone, so refined weights keep those of their start.
    poles = solution.prediction.poles if solution.prediction else _predict_poles(design)
    drives = peak_drives(solution.weights.mixing, design.task_channels)[design.layout.used]
    prediction = Prediction(poles, float(drives.max()), design.rounding_loss(solution))
    notes = []
    if growth := _unwanted_growth(design, poles):
        system_is_stable = system.poles().real.max() < -1e-9 * system.bandwidth
        if system_is_stable and not force:
            raise CheckError(f"{growth} Pass --force to have the weights anyway.")
        notes.append(growth)
    if shortfall := _drive_shortfall(design, drives):
        notes.append(shortfall)
    if prediction.rounding_loss > _MAX_ROUNDING_LOSS:
        notes.append(
            f"rounding to {solution.info.weight_bits} bits changes the drive by "
            f"{prediction.rounding_loss:.1%}; use more bits, or refine with the device."
        )
    return replace(solution, prediction=prediction, notes=(*solution.notes, *notes))


def _predict_poles(design: Design) -> Array:
    """Return the loop's poles, least stable first."""
    calibration = design.calibration
    basis = design.basis
    dt = loop_step(calibration)
    used = np.flatnonzero(design.layout.used)
    by_lag = used[np.argsort(calibration.synapses.lag[used])]
    quantiles = (np.arange(_SAMPLED_SYNAPSES) + 0.5) / _SAMPLED_SYNAPSES
    synapses = take(calibration.synapses, by_lag[(quantiles * len(used)).astype(int)])
    if design.nominal:
        coefficients = np.tile([1, basis.time_unit], (_SAMPLED_SYNAPSES, 1))
    else:
        coefficients = loop_coefficients(synapses, dt, basis)
    taus = series.to_time_constants(synapses.polynomial)
    modes = np.unique(design.system.poles().astype(complex).round(6))
    modes = modes[modes.imag >= 0]
    poles = []
    for mode in modes[thinning(len(modes), _SAMPLED_MODES)]:
        variable = np.expm1(mode * basis.step) / basis.step if basis.step else mode
        gains = coefficients @ variable ** np.arange(basis.order + 1) * np.exp(mode * basis.delay)
        poles.append(loop_poles(taus, synapses.delay + dt / 2, gains))
    found = np.concatenate(poles)
    return found[np.argsort(-found.real)]


def _unwanted_growth(design: Design, poles: Array) -> str | None:
    """Describe the fastest growth that the system does not ask for, if it is beyond doubt."""
    wanted = max(float(design.system.poles().real.max()), 0)
    # The prediction itself is off by a little, and by more for fast poles.
    tolerated = 1.1 * wanted + 0.05 + 0.003 * np.abs(poles)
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
        f"these weights make {design.system.name} unstable: the loop has a pole that grows at "
        f"{growing[0].real:.3g}/s, at {abs(growing[0].imag) / (2 * np.pi):.3g} Hz. {advice}"
    )


def _drive_shortfall(design: Design, drives: Array) -> str | None:
    """Describe how far the device's limit holds the neurons back, if it holds many."""
    limit = design.calibration.info.drive_limit
    if limit is None:
        return None
    used = design.layout.used
    full_range = 1 if design.nominal else design.tuning.scale[used]
    needed = drives * full_range / design.layout.scale[used]
    limited = np.mean(needed > limit)
    if limited <= _MAX_LIMITED_SHARE:
        return None
    return (
        f"{design.system.name} needs a drive of up to {needed.max():.2g} "
        f"but the device's limit is {limit:g}: "
        f"{limited:.0%} of neurons cannot use their whole range, "
        f"and {np.mean(drives > limit):.0%} will clip. "
        "Slow the system or its input, or give larger radii."
    )
