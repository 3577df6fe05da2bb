"""Measuring tuning curves with one slow triangular sweep of all neurons."""

import numpy as np

from calib.identify.results import Tuning
from calib.identify.tuning import estimate_tuning
from calib.probe.session import Session, open_loop
from calib.progress import stage
from devices.contract import Array

POINTS = 97
# Curves reach a little past the working range, which noise carries the state out of.
MARGIN = 1.1
_PADDING = 0.08
# Neuron-seconds in one sweep. Larger chips sweep faster, so that their spikes fit in memory;
# their errors average over more neurons.
_MAX_NEURON_SECONDS = 2**19


def triangle(steps: int) -> tuple[Array, Array]:
    """Return a sweep from 0 up to 1, down to -1 and back, and which steps make one full cycle."""
    path = (np.arange(steps) + 1) / steps * (4 + 2 * _PADDING)
    return np.abs((path - 1) % 4 - 2) - 1, (path >= _PADDING) & (path < 4 + _PADDING)


def measure_tuning(
    session: Session, span: Array, scale: Array, lag: Array, duration: float, points: int = POINTS
) -> Tuning:
    """Sweep each neuron over +-span. Going both ways cancels what `lag`, (n,), does not."""
    info = session.info
    duration = min(duration, _MAX_NEURON_SECONDS / info.n_neurons)
    position, counted = triangle(max(round(duration / info.dt), 8 * points))
    slope = np.diff(position, prepend=0) / info.dt
    top = np.abs(slope).max()
    if info.drive_limit is not None:
        span = np.minimum(span, info.drive_limit / (1 + lag * top))
    with stage("Measuring tuning curves"):
        spikes = session.run(
            open_loop(span, span * lag * top), np.column_stack([position, slope / top])
        )
        scale = np.clip(scale, -span, span)
        return estimate_tuning(
            spikes, np.where(counted, position, np.nan), info.dt, span, scale, points
        )


def sweep_time(tau: float, effort: float) -> float:
    """Return how long a sweep takes: long for the neurons, and slow for synapses of lag `tau`."""
    return effort * max(8.0, 80 * tau)
