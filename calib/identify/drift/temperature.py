"""A calibration for a temperature at which the board was not measured."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.base.progress import warn
from calib.model.calibration import Calibration
from calib.model.dynamics import Dynamics
from calib.model.tuning import Tuning

# Calibrations closer than this, in degrees, count as repeats, of which the latest is used.
_SAME_TEMPERATURE = 1.0


def bracket(history: list[Calibration], temperature: float) -> tuple[str, str]:
    """Return the ids of the two calibrations to interpolate between, the nearer first."""
    require_range("the temperature", temperature, -273, 500)
    latest: dict[float, str] = {}
    for past in reversed(history):
        degrees = past.info.temperature
        if degrees is None or past.readout != history[-1].readout:
            continue
        if all(abs(degrees - other) >= _SAME_TEMPERATURE for other in latest):
            latest[degrees] = past.id
    if len(latest) < 2:
        raise InputError(
            f"interpolating needs calibrations at two temperatures, and there are {len(latest)}; "
            "pass --temperature to calibrate if the device has no sensor."
        )
    known = sorted(latest)
    if not known[0] <= temperature <= known[-1]:
        warn(
            f"{temperature:g} C is outside the calibrated range of "
            f"{known[0]:g} to {known[-1]:g} C, so the synapses are extrapolated."
        )
    above = int(np.clip(np.searchsorted(known, temperature), 1, len(known) - 1))
    near, far = sorted(known[above - 1 : above + 1], key=lambda degrees: abs(degrees - temperature))
    return latest[near], latest[far]


def interpolate(
    near: Calibration,
    far: Calibration,
    temperature: float,
    between: Callable[[Calibration, Calibration, float], Calibration],
) -> Calibration:
    """Return the calibration at `temperature`. `between` goes a share of the way to `far`."""
    far = far.in_order(near.ids)
    assert near.info.temperature is not None and far.info.temperature is not None
    share = (temperature - near.info.temperature) / (far.info.temperature - near.info.temperature)
    a, b = near.synapses, far.synapses
    result = between(near, far, share)
    return replace(
        result,
        info=replace(near.info, temperature=temperature),
        synapses=replace(result.synapses, status=np.where(a.ok, b.status, a.status)),
        lost_share=max(near.lost_share, far.lost_share),
        id=f"{near.id}+{far.id}@{temperature:g}C",
        is_interpolated=True,
    )


def interpolate_factorized(near: Calibration, far: Calibration, share: float) -> Calibration:
    """Go `share` of the way to `far`: lags and gains geometrically, and rates linearly."""
    a, b = near.synapses, far.synapses
    with np.errstate(all="ignore"):
        slowest = b.time_constants[:, 0] / a.time_constants[:, 0]
        ratios = np.array([b.lag / a.lag, b.gain / a.gain, slowest])
    lag_ratios, gain_ratios, pole_ratios = np.where(a.ok & b.ok & (ratios > 0), ratios, 1)
    # The slowest pole is the best known. The delay makes up the rest of the lag.
    synapses = a.slowed(pole_ratios**share)
    delay = a.lag * lag_ratios**share - synapses.polynomial[:, 1]
    synapses = replace(synapses, delay=delay, gain=a.gain * gain_ratios**share)
    tuning = near.tuning and near.tuning.behind_gains(gain_ratios**share)
    if tuning is not None and near.tuning is not None and far.tuning is not None:
        # The drives that give the far calibration's neurons the same currents.
        drives = near.tuning.drives.T / gain_ratios
        measured = np.abs(drives) <= far.tuning.span
        far_rates = np.where(measured.T, far.tuning.at(drives).T, tuning.rates)
        rates = np.maximum(tuning.rates + share * (far_rates - tuning.rates), 0).astype(np.float32)
        dynamics = _interpolate_dynamics(near.tuning, far.tuning, gain_ratios, share)
        tuning = replace(tuning, rates=rates, quick_rates=None, dynamics=dynamics)
    return replace(near, synapses=synapses, tuning=tuning)


def _interpolate_dynamics(
    near: Tuning, far: Tuning, gain_ratio: Array, share: float
) -> Dynamics | None:
    """Return the dynamic responses, `share` of the way from `near` to `far`."""
    a, b = near.dynamics, far.dynamics
    if a is None or b is None or a.memory_taus != b.memory_taus:  # Their terms must be the same.
        return a
    far_coverage = b.coverage * far.span * gain_ratio / near.span
    return replace(
        a,
        weights=(a.weights + share * (b.weights - a.weights)).astype(np.float32),
        coverage=a.coverage * (far_coverage / a.coverage) ** share,
        time_unit=a.time_unit * (b.time_unit / a.time_unit) ** share,
    )
