"""Finding where each neuron fires, on a chip whose currents cannot be read."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.operating_points import working_range
from calib.identify.spike_lines import spike_phasors
from calib.identify.tuning import Tuning, is_flat
from calib.probe.session import Session
from calib.probe.sweep import MARGIN, Sweep, measure_tuning, play_sweep, sweep_time

# A weak synapse under a high threshold needs this much of nominal full scale to make a spike.
_SURVEY_SPAN = 2.5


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
    scale = working_range(rough, alive)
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
