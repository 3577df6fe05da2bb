"""Reading a factorized chip for a trim, as a crossbar with one signed receptor."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.neurons import Neurons, linear_guess
from calib.identify.crossbar.runs import ProbeRun
from calib.model.tuning import LOW_CURRENT, LOW_SHARE, TOP_CURRENT
from calib.probe.crossbar.feed_design import HIGHEST_CURRENT, LOWEST_CURRENT
from calib.probe.crossbar.moving_drives import (
    BINS_PER_ROW,
    bin_steps,
    moving_shares,
)
from calib.probe.crossbar.ranging import SteadyRates, common_top_rate
from calib.probe.driver import open_loop
from calib.probe.session import Session
from devices.data_sheets import DeviceInfo
from devices.rounding import round_mixing

# Thresholds are sought up to this drive, where 1 is nominal full scale.
_FARTHEST_DRIVE = 4.0
# A ramp goes up and down in this many time constants, and gives rates at so many drives.
_RAMP_TAUS = 40
_RAMP_SECONDS = 1.2
_POINTS = 24


class FactorizedTrimProbe:
    """A `calib.probe.trim.gauge.TrimProbe` through the channels."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def find_ranges(self, top_rate: float | None) -> tuple[Neurons, Array, Array]:
        self._session.test_bus()
        return _find_ranges(self._session, top_rate)

    def play(self, neurons: Neurons, seconds: float, rng: np.random.Generator) -> list[ProbeRun]:
        return _play(self._session, neurons, seconds, rng)

    def directions(self, neurons: Neurons) -> Array:
        return np.sign(neurons.gains[:, 0])

    def working_ranges(self, log_gains: Array) -> Array:
        return np.exp(log_gains)  # That range is the nominal full scale.


def _reach(info: DeviceInfo) -> float:
    return min(_FARTHEST_DRIVE, info.drive_limit or np.inf)


def _ramp(session: Session, low: Array, high: Array) -> Array:
    """Return (points, n), the rates from `low` to `high`. Up and down, the lag nearly cancels."""
    info = session.info
    seconds = max(_RAMP_TAUS * info.nominal_tau, info.scaled(_RAMP_SECONDS))
    each = max(info.steps(seconds / (2 * _POINTS)), 1)
    settling = info.steps(3 * info.nominal_tau)
    up = (np.arange(_POINTS * each) + 0.5) / (_POINTS * each)
    shares = np.concatenate([np.zeros(settling), up, up[::-1]])
    spikes = session.run(
        open_loop(high - low, low), np.column_stack([shares, np.ones(len(shares))])
    )
    kept = spikes.steps >= settling
    points = (shares[spikes.steps[kept]] * _POINTS).astype(int)
    counts = np.bincount(
        points * info.n_neurons + spikes.neurons[kept], minlength=_POINTS * info.n_neurons
    )
    return counts.reshape(_POINTS, -1) / (2 * each * info.dt)


def _find_ranges(session: Session, top_rate: float | None) -> tuple[Neurons, Array, Array]:
    """Return rough neurons, the rate that each works up to, and the most at which each fires."""
    info = session.info
    n, reach = info.n_neurons, _reach(info)
    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    rates = _ramp(session, np.full(n, -reach), np.full(n, reach))
    highest = rates.max(0)
    top_rate = common_top_rate(info, highest) if top_rate is None else top_rate
    top = np.minimum(top_rate, 0.85 * highest)
    directions = np.where(shares @ (rates - rates.mean(0)) < 0, -1, 1)
    rising = np.where(directions > 0, rates, rates[::-1])
    responds = (top > 0.3 * top_rate) & (rising[0] < 0.5 * top)

    def crossings(rates: Array, start: Array, end: Array) -> Array:
        sweep = SteadyRates(shares, rates)
        found = [np.nan_to_num(sweep.drive_for(x * top), nan=1) for x in (LOW_SHARE, 1)]
        return start + (end - start) * np.array(found)

    # A second ramp covers only each neuron's own range.
    low, high = crossings(rising, -reach * directions, reach * directions)
    margin = (0.2 * np.abs(high - low) + 3 * reach / _POINTS) * directions
    start, end = np.clip([low - margin, high + margin], -reach, reach)
    low, high = crossings(_ramp(session, start * responds, end * responds), start, end)
    gains = (
        responds * directions * (TOP_CURRENT - LOW_CURRENT) / np.maximum(np.abs(high - low), 0.01)
    )
    return (
        linear_guess(gains[:, None], LOW_CURRENT - gains * low, top, info.nominal_taus),
        top,
        highest,
    )


def _play(
    session: Session, neurons: Neurons, seconds: float, rng: np.random.Generator
) -> list[ProbeRun]:
    """Take all neurons through their range for so many seconds."""
    info = session.info
    gains = np.where(neurons.gains[:, 0] != 0, neurons.gains[:, 0], np.inf)
    start, end = np.clip(
        [(x - neurons.rest) / gains for x in (LOWEST_CURRENT, HIGHEST_CURRENT)],
        -_reach(info),
        _reach(info),
    )
    moving, steady = round_mixing(info, np.column_stack([end - start, start])).T
    row_steps = BINS_PER_ROW * bin_steps(info)
    shares = moving_shares(
        max(info.steps(seconds) // row_steps, 48) * row_steps, info.nominal_tau / info.dt, rng
    )
    spikes = session.run(open_loop(moving, steady), np.column_stack([shares, np.ones(len(shares))]))
    weights = np.column_stack([moving, steady])[..., None]
    return [ProbeRun(shares, np.zeros((len(gains), 2), int), np.ones(2), weights, spikes)]
