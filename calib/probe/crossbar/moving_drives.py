"""The probe proper: each receptor in turn takes all neurons through their range."""

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import DeviceError, InputError
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.runs import BINS_PER_ROW, ProbeRun, Runs, in_bins
from calib.probe.session import Session
from devices.contract import DeviceInfo, Spikes, limits_of
from devices.input_lines import Feed, make_feed, share_lines

# The currents that the drive would give if it were held at its least, and at its most.
LOWEST_CURRENT, HIGHEST_CURRENT = -1.15, 1.05
# The drive is fast, then slow: up to these multiples of the receptor's corner frequency.
_BANDS = (1.8, 0.9, 0.3)
_SINES = 24
# Spikes show little that is finer than this many seconds, at biological speed. A time constant has
# between these numbers of bins all the same.
_SPIKE_BIN = 1.5e-3
_BINS_PER_TAU = (4, 12)
# A run lasts at most this many time constants, which bounds a driver's memory, and at least this.
_MAX_RUN_TAUS = 130
_MIN_RUN_TAUS = 4


def bin_steps(info: DeviceInfo) -> int:
    """Return the steps in one bin of the fit."""
    tau = info.nominal_taus.min()
    width = np.clip(info.scaled(_SPIKE_BIN), tau / _BINS_PER_TAU[1], tau / _BINS_PER_TAU[0])
    return max(int(width / info.dt), 1)


def time_unit(info: DeviceInfo, top_rate: float) -> float:
    """Return one radian at the top of the band in which responses in time are measured."""
    return max(info.nominal_tau / _BANDS[0], 1.6 / top_rate)


def moving_shares(steps: int, tau: float, rng: np.random.Generator) -> Array:
    """Return (steps,) from 0 to 1, for a time constant in steps. It dwells at both ends."""
    knots = np.arange(0, steps + tau, tau / 20)
    bands = np.array(_BANDS)[(knots / steps * len(_BANDS)).astype(int) % len(_BANDS)]
    phase = np.cumsum(bands / 20)
    omegas = (np.arange(_SINES) + rng.random(_SINES)) / _SINES
    noise = np.sin(phase[:, None] * omegas + rng.uniform(0, 7, _SINES)).sum(1) / np.sqrt(_SINES / 2)
    return np.interp(np.arange(steps), knots, 0.5 + 0.5 * np.tanh(1.1 * noise))


def _feeds(info: DeviceInfo, neurons: Neurons, receptor: int, turn: int, load: float) -> list[Feed]:
    """Return the feed that moves a receptor, and those that hold each neuron in its range."""
    limits = limits_of(info)
    gains = neurons.gains
    with_gain = np.where(gains != 0, gains, np.inf)
    rises = limits.directions[receptor] > 0
    begin, end = (LOWEST_CURRENT, HIGHEST_CURRENT) if rises else (HIGHEST_CURRENT, LOWEST_CURRENT)
    begin -= load * (end - begin)
    is_probed = gains[:, receptor] != 0
    needed = np.where(is_probed, begin - neurons.rest, 0)
    holds = np.zeros_like(gains)
    for direction in (1, -1):
        able = [i for i, r in enumerate(limits.receptors) if r.sign in (direction, 0)]
        if able:
            best = max(able, key=lambda i: np.count_nonzero(gains[:, i]))
            holds[:, best] += np.where(direction * needed > 0, needed, 0) / with_gain[:, best]
    # The holds share their lines, since each neuron has only one.
    lines = share_lines(info, 2, turn)
    feeds = [
        make_feed(info, i, lines[1], holds[:, i]) for i in np.flatnonzero(holds.any(0)).tolist()
    ]
    rate = max((feed.rate for feed in feeds), default=0)
    feeds = [
        feed._replace(rate=rate, totals=np.round(feed.drives / rate).astype(int)) for feed in feeds
    ]
    held_at = neurons.rest + sum(gains[:, feed.receptor] * feed.drives for feed in feeds)
    swing = np.maximum((end - held_at) / with_gain[:, receptor], 0)
    return [make_feed(info, receptor, lines[0], swing), *feeds]


def play_round(
    session: Session,
    neurons: Neurons,
    seconds: float,
    turn: int,
    rng: np.random.Generator,
    load: float = 0.0,
) -> list[ProbeRun]:
    """Move each receptor for its share of `seconds`. Each `turn` goes through other lines.

    With a `load`, the drive has that share of its swing added, which the holds take away again.
    """
    info = session.info
    limits = limits_of(info)
    row_steps = BINS_PER_ROW * bin_steps(info)
    shares_of_time = np.sqrt(limits.nominal_taus) / np.sqrt(limits.nominal_taus).sum()
    runs = []
    for receptor, tau in enumerate(limits.nominal_taus / info.dt):
        feeds = _feeds(info, neurons, receptor, turn, load)
        steady = np.zeros_like(neurons.gains)
        for feed in feeds[1:]:
            steady[:, feed.receptor] = feed.drives
        longest = min(_MAX_RUN_TAUS * max(tau, row_steps), info.max_steps or np.inf) // row_steps
        if longest * row_steps < max(_MIN_RUN_TAUS * tau, 8 * row_steps):
            raise InputError(
                f'board "{info.board_id}" has max_steps={info.max_steps}, but calibration needs '
                f"runs of {_MIN_RUN_TAUS * tau + 8 * row_steps:,.0f} steps."
            )
        rows = max(info.steps(seconds * shares_of_time[receptor]) // row_steps, 24)
        count = ceil_divide(rows, int(longest))
        for shares in np.split(moving_shares(rows // count * count * row_steps, tau, rng), count):
            all_shares = np.ones((len(shares), len(feeds)))
            all_shares[:, 0] = (shares + load) / (1 + load)
            spikes = session.play_feeds(feeds, all_shares)
            _require_whole(
                spikes, shares if limits.directions[receptor] > 0 else 1 - shares, tau, info
            )
            group = turn * len(limits.receptors) + receptor
            moving = feeds[0]
            connections = np.clip(np.median(np.abs(moving.totals)), 1, len(moving.lines))
            runs.append(
                ProbeRun(
                    all_shares[:, 0], receptor, moving.drives, steady, group, spikes, connections
                )
            )
    return runs


def _require_whole(spikes: Spikes, currents: Array, tau: float, info: DeviceInfo) -> None:
    """Refuse a run that has no spikes in a long stretch that should have many."""
    if not len(spikes.steps):
        return
    for missing in (currents[spikes.steps.max() :], currents[: spikes.steps.min()]):
        if (missing > 0.8).sum() > 4 * tau:
            raise DeviceError(
                f'board "{info.board_id}" returned only {len(spikes.steps):,} spikes, from part of '
                f"a run of {len(currents):,} steps, as when a buffer is full. Read it out during "
                "the run, or state max_steps in `info`."
            )


def binned(runs: list[ProbeRun], info: DeviceInfo, top_rate: float) -> Runs:
    """Return runs as the fit takes them."""
    return in_bins(runs, info.dt, bin_steps(info), top_rate)
