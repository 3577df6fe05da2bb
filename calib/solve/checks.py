"""What can be foreseen before weights are deployed: poles, drive and rounding."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, take
from calib.base.errors import CheckError
from calib.solve.design import Design
from calib.solve.mixing import loop_coefficients, loop_step, peak_drives
from calib.solve.solution import Prediction, Solution
from calib.theory import series
from calib.theory.stability import loop_poles
from devices.rounding import round_weights

_GROUPS = 8
_MAX_ROUNDING_LOSS = 0.01


def check(design: Design, solution: Solution, force: bool = False) -> Solution:
    """Return `solution` with its prediction and warnings; refuse it if it is wrongly unstable."""
    info, layout = design.calibration.info, design.layout
    used = layout.population >= 0
    drives = peak_drives(solution.weights.mixing, design.task_channels)[used]
    prediction = Prediction(_poles(design), float(drives.max()), _rounding_loss(design, solution))
    notes = []
    if (growth := _unwanted_growth(design, prediction.poles)) is not None:
        if design.system.poles().real.max() < -1e-9 * design.system.bandwidth and not force:
            raise CheckError(f"{growth} Pass --force to have the weights anyway.")
        notes.append(growth)
    if info.drive_limit is not None and design.calibration.tuning is not None:
        wanted = 1 if design.nominal else design.calibration.tuning.scale[used]
        needed = drives * wanted / layout.scale[used]
        if (share := np.mean(needed > info.drive_limit)) > 0.1:
            clipped = np.mean(drives > info.drive_limit)
            notes.append(
                f"{design.system.name} needs a drive of up to {needed.max():.2g} but the device's "
                f"limit is {info.drive_limit:g}: {share:.0%} of neurons cannot use their whole "
                f"range, "
                f"and {clipped:.0%} will clip. Slow the system or its input, or give larger radii."
            )
    if prediction.rounding_loss > _MAX_ROUNDING_LOSS:
        notes.append(
            f"rounding to {info.weight_bits} bits changes the drive by "
            f"{prediction.rounding_loss:.1%}; use more bits, or refine with the device."
        )
    return replace(solution, prediction=prediction, notes=(*solution.notes, *notes))


def _poles(design: Design) -> Array:
    """Return the loop's poles, least stable first, for synapses at evenly spread ranks of lag."""
    calibration, basis = design.calibration, design.basis
    used = np.flatnonzero(design.layout.population >= 0)
    ranked = used[np.argsort(calibration.synapses.lag[used])]
    synapses = take(
        calibration.synapses, ranked[((np.arange(_GROUPS) + 0.5) / _GROUPS * len(used)).astype(int)]
    )
    dt = loop_step(calibration)
    if design.nominal:
        coefficients = np.tile([1, basis.unit], (_GROUPS, 1))
    else:
        coefficients = loop_coefficients(synapses, dt, basis)
    taus = series.to_time_constants(synapses.polynomial)
    modes = np.unique(design.system.poles().astype(complex).round(6))
    modes = modes[modes.imag >= 0]
    poles = []
    for mode in modes[:: 1 + len(modes) // 32]:
        rate = np.expm1(mode * basis.step) / basis.step if basis.step else mode
        gains = coefficients @ rate ** np.arange(basis.order + 1)
        gains = gains * np.exp(mode * basis.delay)
        poles.append(loop_poles(taus, synapses.delay + dt / 2, gains))
    found = np.concatenate(poles)
    return found[np.argsort(-found.real)]


def _unwanted_growth(design: Design, poles: Array) -> str | None:
    """Describe the fastest growth that the system does not ask for, if it is beyond doubt."""
    wanted = max(float(design.system.poles().real.max()), 0)
    beyond = poles[poles.real > 1.1 * wanted + 0.05 + 0.003 * np.abs(poles)]
    if not len(beyond):
        return None
    if design.nominal:
        advice = "Use the identified or refined method, which allow for the measured synapses."
    else:
        advice = (
            "It is too fast for these synapses: slow its fastest poles or, for a long transport "
            "delay, pass --lambert."
        )
    return (
        f"these weights make {design.system.name} unstable: the loop has a pole that grows at "
        f"{beyond[0].real:.3g}/s, at {abs(beyond[0].imag) / (2 * np.pi):.3g} Hz. {advice}"
    )


def _rounding_loss(design: Design, solution: Solution) -> float:
    """Return the RMS change in the recurrent drive from rounding the weights, as a share of it."""
    bits = design.calibration.info.weight_bits
    if bits is None:
        return 0.0
    exact, rounded = solution.weights, round_weights(solution.weights, bits)
    change = whole = 1e-300
    for population in design.populations:
        rates, members = population.activities[:64], population.members
        before, after = (rates @ w.decoders[:, members].T @ w.mixing.T for w in (exact, rounded))
        change, whole = change + ((after - before) ** 2).sum(), whole + (before**2).sum()
    return float(np.sqrt(change / whole))
