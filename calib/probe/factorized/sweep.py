"""Measuring tuning curves with one slow triangular sweep of all neurons."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import stage
from calib.identify.somas.sweep_rates import estimate_tuning
from calib.model.tuning import Tuning
from calib.probe.driver import open_loop
from calib.probe.session import Session
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo
from devices.spike_loss import dropped_share

POINTS = 97
# Curves reach a little past the working range, which noise carries the state out of.
MARGIN = 1.1
# A cycle has four quarters. Before and after it, the sweep runs on for this share of a quarter.
_PADDING = 0.08
# A sweep takes this long, or this many lags of the synapse if that is longer.
_SWEEP_SECONDS = 7.0
_SWEEP_LAGS = 70
_QUICK_EFFORT = 1 / 6
# Neuron-seconds in one sweep. Larger chips sweep faster, so that their spikes fit in memory;
# their errors average over more neurons.
_MAX_NEURON_SECONDS = 2**19


@dataclass(frozen=True, eq=False)
class Sweep:
    """The spikes for drives of `span` times `position`, which is NaN outside one full cycle."""

    spikes: Spikes
    position: Array
    span: Array
    dt: float

    def tuning(self, scale: Array, points: int = POINTS) -> Tuning:
        """Return the tuning curves."""
        scale = np.clip(scale, -self.span, self.span)
        return estimate_tuning(self.spikes, self.position, self.dt, self.span, scale, points)


def play_sweep(
    session: Session, span: Array, lag: Array, duration: float, within_limit: bool = True
) -> Sweep:
    """Sweep from 0 up to `span`, down to -`span` and back, leading each synapse by its `lag`.

    Going both ways cancels whatever lag is left.
    """
    info = session.info
    duration = min(duration, info.scaled(_MAX_NEURON_SECONDS) / info.n_neurons)
    steps = max(round(duration / info.dt), 8 * POINTS)
    quarters = (np.arange(steps) + 1) / steps * (4 + 2 * _PADDING)
    position = np.abs((quarters - 1) % 4 - 2) - 1
    slope = np.diff(position, prepend=0) / info.dt
    steepest = np.abs(slope).max()
    if info.drive_limit is not None and within_limit:
        span = np.minimum(span, info.drive_limit / (1 + lag * steepest))
    span = session.representable(span)
    weights = open_loop(span, span * lag * steepest)
    with stage("Measuring tuning curves", 0.2):
        spikes = session.run(weights, np.column_stack([position, slope / steepest]))
    session.lost_share = dropped_share(spikes)
    counted = (quarters >= _PADDING) & (quarters < 4 + _PADDING)
    return Sweep(spikes, np.where(counted, position, np.nan), span, info.dt)


def measure_tuning(
    session: Session, span: Array, scale: Array, lag: Array, duration: float
) -> Tuning:
    """Return the tuning curves over drives of +-`span`."""
    return play_sweep(session, span, lag, duration).tuning(scale)


def quick_sweep(session: Session, tuning: Tuning, lag: Array, tau: float) -> tuple[Tuning, float]:
    """Return rough curves over the same drives as `tuning`, and the seconds that they took."""
    sweep = play_sweep(
        session, tuning.span, lag, sweep_time(session.info, tau, _QUICK_EFFORT), within_limit=False
    )
    return sweep.tuning(tuning.scale), len(sweep.position) * sweep.dt


def sweep_time(info: DeviceInfo, tau: float, effort: float) -> float:
    """Return how long a sweep takes: long for the neurons, and slow for synapses of lag `tau`."""
    return effort * max(info.scaled(_SWEEP_SECONDS), _SWEEP_LAGS * tau)
