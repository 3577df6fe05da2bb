"""Finding where each neuron fires, on a chip whose currents cannot be read."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.somas.operating_points import working_range
from calib.identify.synapses.spike_lines import spike_phasors
from calib.model.tuning import Tuning, is_flat
from calib.probe.factorized.lags import SLOWEST_QUANTILE, Lags
from calib.probe.factorized.sweep import MARGIN, Sweep, measure_tuning, play_sweep, sweep_time
from calib.probe.session import Session

# A weak synapse under a high threshold needs this much of nominal full scale to make a spike.
_SURVEY_SPAN = 2.5

_SURVEY_POINTS = 65
# The wide sweep takes this long, or this many lags of the synapse if that is longer.
_SURVEY_SECONDS = 2.0
_SURVEY_LAGS = 24


def survey(session: Session, effort: float) -> tuple[Tuning, Lags]:
    """Return the tuning curves, and roughly the synapses' lags.

    A quick, wide sweep finds each neuron's working range. The spikes of any static neuron are
    symmetric about the sweep's peak, so their phase also gives the lag.
    """
    session.test_bus()
    n = session.info.n_neurons
    span = np.full(n, _SURVEY_SPAN)
    tau = session.info.nominal_tau
    for _ in range(3):  # The sweep is repeated if the synapses prove far slower than assumed.
        assumed = session.slowest_lag = tau
        duration = max(session.info.scaled(_SURVEY_SECONDS), _SURVEY_LAGS * assumed)
        sweep = play_sweep(session, span, np.full(n, assumed), duration)
        rough = sweep.tuning(span, _SURVEY_POINTS)
        alive = ~is_flat(rough)
        lags = assumed + _extra_lag(sweep, n)[alive] if alive.any() else np.array([assumed])
        tau = float(np.clip(np.median(lags), assumed / 3, assumed * 5))
        if tau < 1.6 * assumed:
            break
    # Single lags are too noisy here to be trusted far from the median.
    slowest = float(np.clip(np.quantile(lags, SLOWEST_QUANTILE), 1.3 * tau, 2 * tau))
    scale = working_range(rough, alive)
    span = np.maximum(MARGIN * scale, scale + 0.15)
    session.slowest_lag = slowest
    duration = sweep_time(session.info, tau, effort)
    tuning = measure_tuning(session, span, scale, np.full(n, tau), duration)
    return tuning, Lags(tau, slowest)


def _extra_lag(sweep: Sweep, n: int) -> Array:
    """Return (n,), by how many seconds each neuron's spikes trail the sweep."""
    counted = ~np.isnan(sweep.position)
    cycle_steps = counted.sum()
    fundamental = np.where(counted, np.exp(-2j * np.pi * np.arange(len(counted)) / cycle_steps), 0)
    of_spikes = spike_phasors(sweep.spikes, fundamental[:, None], n)[:, 0]
    of_drive = np.nan_to_num(sweep.position) @ fundamental
    # Squaring makes the phase the same for neurons whose rate falls with the drive.
    phase = np.angle((of_spikes * np.conj(of_drive)) ** 2) / 2
    return -phase / (2 * np.pi) * cycle_steps * sweep.dt
