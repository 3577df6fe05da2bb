"""Finding where each neuron fires, on a chip whose currents cannot be read."""

from dataclasses import dataclass

import numpy as np

from calib.identify.results import Tuning
from calib.identify.spike_lines import spike_phasors
from calib.identify.tuning import is_flat
from calib.probe.session import Session
from calib.probe.sweep import MARGIN, Sweep, measure_tuning, play_sweep, sweep_time
from devices.contract import Array

# A weak synapse under a high threshold needs this much of nominal full scale to make a spike.
_SURVEY_SPAN = 2.5


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """Drives of centre +- swing, each (n,), keep a neuron firing; a typical one at `rate` Hz."""

    centre: Array
    swing: Array
    rate: float


def survey(session: Session, effort: float) -> tuple[Tuning, float, float]:
    """Return the tuning curves, and the typical lag and nearly the longest, in seconds.

    A quick, wide sweep finds each neuron's working range. The spikes of any static neuron are
    symmetric about the sweep's peak, so their phase also gives the lag.
    """
    info = session.info
    span, tau = np.full(info.n_neurons, _SURVEY_SPAN), info.nominal_tau
    for _ in range(3):
        sweep = play_sweep(session, span, np.full(info.n_neurons, tau), max(2.0, 24 * tau))
        rough = sweep.tuning(span, 65)
        alive = ~is_flat(rough)
        lags = tau + _lateness(sweep, info.n_neurons)[alive] if alive.any() else np.array([tau])
        assumed, tau = tau, float(np.clip(np.median(lags), tau / 3, tau * 5))
        if tau < 1.6 * assumed:
            break
    slowest = float(np.clip(np.quantile(lags, 0.98), 1.3 * tau, 2 * tau))
    scale = _working_range(rough, alive)
    lag = np.full(info.n_neurons, tau)
    span = np.maximum(MARGIN * scale, scale + 0.15)
    return measure_tuning(session, span, scale, lag, sweep_time(tau, effort)), tau, slowest


def _lateness(sweep: Sweep, n: int) -> Array:
    """Return (n,), by how many seconds each neuron's spikes trail the sweep."""
    counted = ~np.isnan(sweep.position)
    turn = np.exp(-2j * np.pi * np.arange(len(counted)) / counted.sum()) * counted
    relative = spike_phasors(sweep.spikes, turn[:, None], n)[:, 0] * np.conj(
        np.nan_to_num(sweep.position) @ turn
    )
    # Squaring makes it the same for neurons whose rate falls with the drive.
    return -np.angle(relative**2) / 2 / (2 * np.pi) * counted.sum() * sweep.dt


def _rising(tuning: Tuning) -> tuple[Array, Array, Array]:
    """Return the curves turned to rise and made monotonic, their drives, and each one's
    direction.
    """
    rates = tuning.rates
    half = rates.shape[1] // 2
    direction = np.where(rates[:, half:].mean(1) >= rates[:, :half].mean(1), 1.0, -1.0)
    rates = np.where(direction[:, None] > 0, rates, rates[:, ::-1])
    # The mean of the upper and lower envelopes is monotonic, and not pushed either way by noise.
    upper, lower = (
        np.maximum.accumulate(rates, 1),
        np.minimum.accumulate(rates[:, ::-1], 1)[:, ::-1],
    )
    return (upper + lower) / 2, tuning.span[:, None] * np.linspace(-1, 1, rates.shape[1]), direction


def _drive_for(rates: Array, drives: Array, wanted: Array) -> Array:
    """Return (n,), the lowest drive at which each rising curve reaches its wanted rate."""
    above = np.clip((rates < wanted[:, None]).sum(1), 1, rates.shape[1] - 1)
    rows = np.arange(len(rates))
    low, high = rates[rows, above - 1], rates[rows, above]
    part = np.clip((wanted - low) / np.maximum(high - low, 1e-9), 0, 1)
    return drives[rows, above - 1] + part * (drives[:, 1] - drives[:, 0])


def _typical_top(tuning: Tuning, direction: Array, alive: Array) -> float:
    """Return the rate of a typical neuron at nominal full scale."""
    rates = tuning.at(direction)[alive]
    return float(np.median(rates[rates > 0])) if (rates > 0).any() else float(tuning.rates.max())


def _working_range(rough: Tuning, alive: Array) -> Array:
    """Return (n,): full scale, or more for a neuron that is still slow or silent there."""
    rates, drives, direction = _rising(rough)
    wanted = np.minimum(0.7 * _typical_top(rough, direction, alive), 0.7 * rates[:, -1])
    return np.where(alive, np.maximum(_drive_for(rates, drives, wanted), 1), 1)


def operating_points(tuning: Tuning, max_rate: float = np.inf) -> OperatingPoints:
    """Return the stretch of each curve from 40% of a typical top rate up to that rate."""
    rates, drives, direction = _rising(tuning)
    alive = ~is_flat(tuning)
    top = np.minimum(min(_typical_top(tuning, direction, alive), max_rate), 0.97 * rates[:, -1])
    floor = rates[:, 0]
    top = np.maximum(top, floor + 0.3 * (rates[:, -1] - floor))
    bottom = np.maximum(0.4 * top, floor + 0.05 * (top - floor))
    low, high = _drive_for(rates, drives, bottom), _drive_for(rates, drives, top)
    swing = np.maximum(high - low, drives[:, 1] - drives[:, 0]) / 2
    typical = float(np.median((top + bottom)[alive]) / 2) if alive.any() else 100.0
    return OperatingPoints(direction * (low + swing), swing, typical)
