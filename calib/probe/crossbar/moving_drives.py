"""The probe proper: each receptor in turn takes all neurons through their range."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import DeviceError, InputError
from calib.base.progress import track
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.runs import ProbeRun, Runs, in_bins
from calib.identify.crossbar.terms import too_fast
from calib.probe.crossbar.feed_design import FeedPlan, design_feeds
from calib.probe.feed_runs import FeedRun
from calib.probe.session import Session
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo
from devices.input_lines import Feed, most_steps, share_lines

# The drive is fast, then slow: up to these multiples of the receptor's corner frequency.
_BANDS = (1.8, 0.9, 0.3)
_SINES = 24
# Spikes show little that is finer than this many seconds, at biological speed. A time constant has
# between these numbers of bins all the same.
_SPIKE_BIN = 1.5e-3
_BINS_PER_TAU = (4, 12)
# Rates are compared behind a spline whose knots are this many bins apart.
BINS_PER_ROW = 3
# A run lasts at most this many time constants, which bounds a driver's memory, and at least this.
_MAX_RUN_TAUS = 130
_MIN_RUN_TAUS = 4
# In a round, each receptor moves for at least so many rows of the fit.
_LEAST_ROWS = 24
# No buffer holds fewer spikes than this. A run with fewer comes from a nearly silent chip.
_SMALLEST_BUFFER = 100


class PlannedRun(NamedTuple):
    """A run whose first feed moves, and the plan of its round."""

    run: FeedRun
    plan: FeedPlan


def typical_tau(info: DeviceInfo) -> float:
    """Return the geometric mean of the time constants of the receptors that weights use."""
    return float(np.exp(np.log(info.nominal_taus[~too_fast(info)]).mean()))


def bin_steps(info: DeviceInfo) -> int:
    """Return the steps in one bin of the fit."""
    tau = info.nominal_taus[~too_fast(info)].min()
    width = np.clip(info.scaled(_SPIKE_BIN), tau / _BINS_PER_TAU[1], tau / _BINS_PER_TAU[0])
    return max(int(width / info.dt), 1)


def time_unit(info: DeviceInfo, top_rate: float) -> float:
    """Return one radian at the top of the band in which dynamic responses are measured."""
    return max(typical_tau(info) / _BANDS[0], 1.6 / top_rate)


def moving_shares(steps: int, tau: float, rng: np.random.Generator) -> Array:
    """Return (steps,) from 0 to 1, for a time constant in steps. It dwells at both ends."""
    knots = np.arange(0, steps + tau, tau / 20)
    bands = np.array(_BANDS)[(knots / steps * len(_BANDS)).astype(int) % len(_BANDS)]
    phase = np.cumsum(bands / 20)
    omegas = (np.arange(_SINES) + rng.random(_SINES)) / _SINES
    noise = np.sin(phase[:, None] * omegas + rng.uniform(0, 7, _SINES)).sum(1) / np.sqrt(_SINES / 2)
    return np.interp(np.arange(steps), knots, 0.5 + 0.5 * np.tanh(1.1 * noise))


def plain_plan(info: DeviceInfo, turn: int = 0) -> FeedPlan:
    """Return the plan of a round with no load. Each `turn` goes through other lines."""
    return FeedPlan(share_lines(info, 2, turn))


def play_round(
    session: Session, neurons: Neurons, seconds: float, plan: FeedPlan, rng: np.random.Generator
) -> list[ProbeRun]:
    """Move each receptor that has a gain, for its share of `seconds`."""
    return play_runs(
        session, design_round(session.info, neurons, seconds, itertools.repeat(plan), rng)
    )


def _shares_of_time(info: DeviceInfo, neurons: Neurons) -> Array:
    """Return (receptors,), the share of a round for which each one moves."""
    sizes = np.sqrt(info.nominal_taus) * (neurons.gains.any(0) | ~too_fast(info))
    return sizes / sizes.sum()


def shortest_round(info: DeviceInfo, neurons: Neurons, bins_per_row: int) -> float:
    """Return the seconds below which a round would take longer than it is asked to."""
    shares = _shares_of_time(info, neurons)
    return _LEAST_ROWS * bins_per_row * bin_steps(info) * info.dt / shares[shares > 0].min()


def design_round(
    info: DeviceInfo,
    neurons: Neurons,
    seconds: float,
    plans: Iterator[FeedPlan],
    rng: np.random.Generator,
    bins_per_row: int = BINS_PER_ROW,
) -> list[PlannedRun]:
    """Return the runs of such a round. Each receptor takes the next of the `plans`."""
    row_steps = bins_per_row * bin_steps(info)
    shares_of_time = _shares_of_time(info, neurons)
    runs = []
    for receptor, plan in zip(np.flatnonzero(shares_of_time).tolist(), plans):
        tau = info.nominal_taus[receptor] / info.dt
        feeds = design_feeds(info, neurons, receptor, plan)
        longest = min(_MAX_RUN_TAUS * max(tau, row_steps), most_steps(info, feeds)) // row_steps
        if longest * row_steps < max(_MIN_RUN_TAUS * tau, 8 * row_steps):
            raise InputError(
                f'board "{info.board_id}" has max_steps={info.max_steps}, but calibration needs '
                f"runs of {_MIN_RUN_TAUS * tau + 8 * row_steps:,.0f} steps."
            )
        rows = max(info.steps(seconds * shares_of_time[receptor]) // row_steps, _LEAST_ROWS)
        count = ceil_divide(rows, int(longest))
        for shares in np.split(moving_shares(rows // count * count * row_steps, tau, rng), count):
            all_shares = np.ones((len(shares), len(feeds)))
            all_shares[:, 0] = (shares + plan.load) / (1 + plan.load)
            runs.append(PlannedRun(FeedRun(feeds, all_shares), plan))
    return runs


def play_runs(session: Session, planned: list[PlannedRun]) -> list[ProbeRun]:
    """Play runs, in as few calls as the driver allows."""
    runs = []
    replies = session.play_feeds(x.run for x in planned)
    for ((feeds, shares), plan), spikes in zip(track(planned, "Probing receptors", 0.03), replies):
        slots = np.array([group.slots for group in plan.lines]) if session.info.n_slots else None
        runs.append(ProbeRun(shares[:, 0], *_as_two_feeds(feeds), spikes, slots))
    # A buffer that was full in one run cannot have held more in another.
    fullest = max([_SMALLEST_BUFFER, *(len(run.spikes.steps) for run in runs)])
    for asked, run in zip(planned, runs):
        if len(run.spikes.steps) == fullest:
            _require_whole(asked, run.spikes, session.info)
    return runs


def _as_two_feeds(feeds: Sequence[Feed]) -> tuple[Array, Array, Array]:
    """Return the receptors, rates and weights of a `ProbeRun`. Each neuron has at most one hold."""
    moving, *holds = feeds
    receptors = np.full((len(moving.weights), 2), moving.receptor)
    weights = np.stack([moving.weights, 0 * moving.weights], 1).astype(np.float32)
    for hold in holds:
        receptors[hold.weights.any(1), 1] = hold.receptor
        weights[:, 1] += hold.weights
    return receptors, np.array([moving.rate, holds[0].rate if holds else 0]), weights


def _require_whole(planned: PlannedRun, spikes: Spikes, info: DeviceInfo) -> None:
    """Refuse a run that has no spikes in a long stretch that should have many."""
    (feeds, shares), plan = planned
    receptor = feeds[0].receptor
    moving = shares[:, 0] * (1 + plan.load) - plan.load
    currents = moving if info.directions[receptor] > 0 else 1 - moving
    tau = info.nominal_taus[receptor] / info.dt
    for missing in (currents[spikes.steps.max() :], currents[: spikes.steps.min()]):
        if (missing > 0.8).sum() > 4 * tau:
            raise DeviceError(
                f'board "{info.board_id}" returned only {len(spikes.steps):,} spikes, from part of '
                f"a run of {len(currents):,} steps, as when a buffer is full. Read it out during "
                "the run, or state max_spikes in `info`."
            )


def binned(
    runs: list[ProbeRun], info: DeviceInfo, top_rate: float, bins_per_row: int = BINS_PER_ROW
) -> Runs:
    """Return runs as the fit takes them."""
    return in_bins(runs, info, bin_steps(info), bins_per_row, top_rate)
