"""The likeliest cause of a large error in a set of weights, and what to do about it."""

import numpy as np

from calib.base.text import counted, seconds
from calib.identify.somas.operating_points import typical_top_rate
from calib.solve.basis import loop_step
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.factorized.expected_error import ExpectedError
from calib.solve.solution import Prediction

# A system is too fast beyond this share of the neurons' top rate, or beyond so many radians in a
# step or in a synapse's lag.
_FASTEST_SHARE_OF_RATE = 1 / 15
_MAX_RADIANS_PER_STEP = 0.3
_MAX_RADIANS_PER_LAG = 6
_ENOUGH_NEURONS_PER_DIMENSION = 100
_NOTABLE_ROUNDING_LOSS = 0.01
_NOTABLE_MISFIT = 0.025
# The chip contradicts its calibration if it shows this many times the error that was expected.
SURPRISE = 3.0

CHIP_HAS_CHANGED = (
    "the chip does not behave as it did when it was calibrated; "
    "run calib drift and calib check-device, then refresh or calibrate again"
)


def diagnose(
    design: BaseDesign, prediction: Prediction, expected: ExpectedError | None, is_refined: bool
) -> str:
    """Return the first cause that applies. Those that no better method mends come first."""
    calibration = design.calibration
    info = calibration.info
    name = design.system.name
    used = int(design.layout.used.sum())
    dimensions = design.layout.encoders.shape[1]
    dynamics = design.tuning.dynamics
    refine = "use more neurons" if is_refined else "refine with --device, or use more neurons"

    if calibration.lost_share:
        return (
            f"the readout lost {calibration.lost_share:.1%} of its spikes during calibration; "
            "mend it, and calibrate again"
        )
    if too_fast := _too_fast(design):
        return too_fast
    if design.nominal:
        return (
            "they take every synapse to be the data sheet's; use the identified or refined method"
        )
    if _task_leaves_range(design):
        return f"the task takes {name} beyond its range; give larger radii, or smaller inputs"
    if info.max_spike_rate is not None and used < calibration.synapses.ok.sum():
        return f"the readout's bus carries the spikes of only {used} neurons; widen it"
    if used < _ENOUGH_NEURONS_PER_DIMENSION / 2 * dimensions:
        return _too_few(used, dimensions)
    if expected is not None and expected.nrmse > SURPRISE * max(expected.from_calibration, 0.05):
        return CHIP_HAS_CHANGED
    if design.method == "paper" or (dynamics is None and not is_refined):
        return (
            "static tuning curves leave out how neurons respond in time; "
            "use identified weights from a calibration by driver, or refine with --device"
        )
    if info.drive_limit is not None and prediction.peak_drive > 0.8 * info.drive_limit:
        return f"the drive is limited to {info.drive_limit:g}; slow the system or its input"
    if prediction.rounding_loss > _NOTABLE_ROUNDING_LOSS:
        return f"weights are rounded to {info.weight_bits} bits; use more bits, or {refine}"
    if dynamics is not None and dynamics.common_error > _NOTABLE_MISFIT:
        return f"the calibration describes these neurons poorly; {refine}"
    if used < _ENOUGH_NEURONS_PER_DIMENSION * dimensions:
        return _too_few(used, dimensions)
    return f"spike noise and small errors of the loop add up over the task of {name}; {refine}"


def _too_few(used: int, dimensions: int) -> str:
    return (
        f"{used} neurons are too few for {counted(dimensions, 'dimension')}; "
        f"use at least {_ENOUGH_NEURONS_PER_DIMENSION} for each"
    )


def _too_fast(design: BaseDesign) -> str | None:
    system = design.system
    top_rate = typical_top_rate(design.tuning, design.layout.used)
    dt = loop_step(design.calibration)
    lag = design.basis.time_unit
    # The fastest motion, in rad/s, that each part of the chip can follow.
    limits = {
        f"neurons that fire at up to {top_rate:.3g} Hz": 2
        * np.pi
        * _FASTEST_SHARE_OF_RATE
        * top_rate,
        f"a time step of {seconds(dt, 2)}": _MAX_RADIANS_PER_STEP / dt if dt else np.inf,
        f"synapses of {seconds(lag, 2)}": _MAX_RADIANS_PER_LAG / lag,
    }
    part = min(limits, key=limits.__getitem__)
    if system.bandwidth <= limits[part]:
        return None
    return (
        f"{system.name} moves at up to {system.bandwidth / (2 * np.pi):.3g} Hz, which is too fast "
        f"for {part}; keep it and its inputs below about {limits[part] / (2 * np.pi):.2g} Hz"
    )


def _task_leaves_range(design: BaseDesign) -> bool:
    system = design.system
    at_edge = np.abs(system.coarse_run.states) >= system.radii
    return bool(at_edge.any(1).mean() > 0.1)
