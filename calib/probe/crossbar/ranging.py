"""Finding each neuron's gain for a unit of weight, by steady drives that grow in steps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, batches
from calib.base.errors import InputError, NoResponseError
from calib.identify.crossbar.neurons import Neurons, linear_guess
from calib.identify.crossbar.terms import too_fast
from calib.model.chip import usual_gains
from calib.model.tuning import LOW_CURRENT, LOW_SHARE, TOP_CURRENT, first_crossing
from calib.probe.feed_runs import FeedRun
from calib.probe.pieces import cut_up
from calib.probe.session import Session
from calib.probe.time_scale import synapses_time_scale
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo, limits_of
from devices.input_lines import Feed, make_feed, most_steps, share_lines, strongest_drive
from devices.spike_loss import dropped_share

_GROWTH = 2.5
# The first drive has this many unit spikes in a time constant.
_FIRST_SPIKES = 10
# Each drive is given this many time constants to settle, and is then read for this many more.
_SETTLING_TAUS = 2.8
_READ_TAUS = 1.2
# Fast synapses need not mean fast neurons, so a reading lasts this long at biological speed.
_READ_SECONDS = 0.04
# Neurons work up to this share of the rate at which they saturate. More than so many spikes in a
# time constant of the synapses buy nothing, and a step must be short beside an interval.
_SHARE_OF_HIGHEST = 0.55
_MAX_SPIKES_PER_TAU = 30
_MAX_SPIKES_PER_STEP = 0.2
# A sweep goes on for this many steps after most neurons are done.
_FURTHER_STEPS = 2
# To save calls, so many drives are played before it is known whether all are needed.
_RUNGS_AT_ONCE = 6
# A receptor that does not take a neuron all the way is alive if it moves it by this share.
_CLEAR_SHARE = 0.12


class SteadyRates(NamedTuple):
    """Steady `rates`, (steps, n), at `drives`, (steps,), of which the first is 0."""

    drives: Array
    rates: Array

    def drive_for(self, rates: Array, direction: int = 1) -> Array:
        """Return (n,), the drive that first raises, or lowers, each neuron to a rate; else NaN."""
        passed = np.maximum.accumulate(direction * self.rates, 0)
        drives = first_crossing(passed.T, self.drives, direction * rates)
        return np.where(passed[-1] >= direction * rates, drives, np.nan)


class _Ranges(NamedTuple):
    """What ranging fills in: gains (n, receptors), and (n,) the rest and the top rate."""

    gains: Array
    rest: Array
    top: Array


def _useful_rate(info: DeviceInfo) -> float:
    return min(_MAX_SPIKES_PER_TAU / info.nominal_taus.min(), _MAX_SPIKES_PER_STEP / info.dt)


def common_top_rate(info: DeviceInfo, highest: Array) -> float:
    """Return the rate that neurons are to work up to, from the `highest` that each one reached."""
    return min(_useful_rate(info), _SHARE_OF_HIGHEST * float(np.quantile(highest, 0.7)))


class Ranging:
    """Sweeps each receptor: excitation from rest, and inhibition against excitation."""

    def __init__(self, session: Session) -> None:
        info = self._info = session.info
        limits = limits_of(info)
        if min(limits.n_inputs, limits.most_connections or 2) < 2:
            raise InputError("calibration needs at least 2 input lines, and a fan-in of 2.")
        self._session = session
        self._lines = share_lines(info, 2)
        self._least_reading = _READ_SECONDS * min(synapses_time_scale(info), 1)
        self._main = int(np.argmax(info.directions - 0.5 * too_fast(info)))
        self._spikes_behind_loss = 0
        # Drives past those that are needed might overload a narrow readout.
        has_room = info.max_spikes is None and info.max_spike_rate is None
        self._rungs_at_once = _RUNGS_AT_ONCE if has_room else 1
        self.highest_rates = np.zeros(info.n_neurons)

    def _steps(self, feeds: list[Feed]) -> tuple[int, int]:
        """Return the steps for which a drive is held, and how many at their end are read."""
        info = self._info
        tau = max(self._info.nominal_taus[feed.receptor] for feed in feeds)
        read = info.steps(max(_READ_TAUS * tau, self._least_reading))
        steps = min(info.steps(_SETTLING_TAUS * tau) + read, info.max_steps or 2**62)
        return steps, min(read, steps // 2)

    def _rates(self, feeds: list[Feed]) -> Array:
        return next(self._climb(feeds[:1], feeds[1:]))

    def _climb(self, rungs: list[Feed], held: list[Feed]) -> Iterator[Array]:
        """Yield the steady rates on each rung of a ladder of drives, beside feeds that are held."""
        steps, read = self._steps([rungs[0], *held])
        runs = _staircases(self._info, rungs, held, steps)
        for run, whole in zip(runs, self._session.play_feeds(runs)):
            for spikes in cut_up(whole, [steps] * (len(run.shares) // steps)):
                if not held and rungs[0].receptor == self._main:
                    self._note_lost_spikes(spikes)
                yield self._late_rates(spikes, steps, read)

    def _late_rates(self, spikes: Spikes, steps: int, read: int) -> Array:
        info = self._info
        late = spikes.steps >= steps - read
        times, neurons = spikes.steps[late], spikes.neurons[late]
        first, last = np.full(info.n_neurons, steps), np.zeros(info.n_neurons, int)
        np.minimum.at(first, neurons, times)
        np.maximum.at(last, neurons, times)
        counts = np.bincount(neurons, minlength=info.n_neurons)
        by_interval = (counts - 1) / np.maximum(last - first, read / 2)
        rates = np.where(counts > 2, by_interval, counts / read) / info.dt
        self.highest_rates = np.maximum(self.highest_rates, rates)
        return rates

    def _note_lost_spikes(self, spikes: Spikes) -> None:
        """Of the runs that show a loss, the one with the most spikes measures it best."""
        share = dropped_share(spikes)
        if share and len(spikes.steps) > self._spikes_behind_loss:
            self._session.lost_share, self._spikes_behind_loss = share, len(spikes.steps)

    def _sweep(
        self,
        receptor: int,
        first: float,
        start: Array,
        is_done: Callable[[Array], Array],
        held: list[Feed],
    ) -> SteadyRates:
        """Raise a drive from `first`, whose sign it keeps, until the neurons are done."""
        drives, rungs = self._ladder(receptor, first)
        rates, further = [start], _FURTHER_STEPS
        for at_once in batches(rungs, self._rungs_at_once):
            for found in self._climb(at_once, held):
                rates.append(found)
                done = is_done(np.array(rates)).mean()
                further -= (done > 0.5) + (done > 0.97) * _FURTHER_STEPS
                if further < 0:
                    return SteadyRates(np.array(drives[: len(rates)]), np.array(rates))
        return SteadyRates(np.array(drives), np.array(rates))

    def _ladder(self, receptor: int, first: float) -> tuple[list[float], list[Feed]]:
        """Return drives from 0 to the strongest, and a feed for each but the first."""
        strongest = strongest_drive(self._info, receptor, self._lines[0])
        drives, rungs = [0.0], []
        while drives[-1] < strongest:
            drive = min(max(abs(first), _GROWTH * drives[-1]), strongest)
            same = np.full(self._info.n_neurons, np.copysign(drive, first))
            rungs.append(make_feed(self._info, receptor, self._lines[0], same))
            drives.append(drive if drive == strongest else float(abs(rungs[-1].drives[0])))
        return drives, rungs

    def _has_risen(self, rates: Array) -> Array:
        """A neuron is done where more drive adds little, or at a rate that is of no more use."""
        is_saturated = (rates[-1] < 1.2 * rates[-2]) & (
            rates[-2] > 2 * rates[0] + 0.5 / self._least_reading
        )
        return is_saturated | (rates[-1] > _useful_rate(self._info) / _SHARE_OF_HIGHEST)

    def guess(self, may_find_none: bool = False) -> tuple[Neurons, Array]:
        """Return rough neurons, and (n,) the rate that each is to work up to."""
        info = self._info
        n = info.n_neurons
        at_rest = self._rates([make_feed(info, self._main, self._lines[0], np.zeros(n))])
        found = _Ranges(np.zeros((n, len(info.receptors))), np.full(n, TOP_CURRENT), at_rest.copy())
        first = _FIRST_SPIKES / info.nominal_taus[self._main]
        held: list[Feed] = []
        if info.directions[self._main] > 0:
            to_top = self._range_excitation(found, at_rest, first)
            held = [make_feed(info, self._main, self._lines[1], to_top)]
            first = _first_drive(to_top, first)
        self._range_inhibition(found, at_rest, held, first)
        is_alive = found.gains.any(1)
        if is_alive.any():
            self._session.learn_time_scale(float(np.median(found.top[is_alive])))
        elif not may_find_none:
            raise NoResponseError(
                f'no neuron of board "{info.board_id}" follows its input spikes; '
                "test the driver with calib check-device."
            )
        return linear_guess(found.gains, found.rest, found.top, info.nominal_taus), found.top

    def _range_excitation(self, found: _Ranges, at_rest: Array, first: float) -> Array:
        """Fill in the excitatory gains, and return (n,), the drive that holds each at its top."""
        main, info = self._main, self._info
        rising = self._sweep(main, first, at_rest, self._has_risen, [])
        highest = rising.rates.max(0)
        common = common_top_rate(info, highest)
        can_lower = (info.signs <= 0).any()
        found.top[:] = np.minimum(
            common if can_lower else np.maximum(common, 1.3 * at_rest), 0.85 * highest
        )
        top = found.top
        # The gain is taken between the top, and the low rate or that at rest if it is higher.
        floor = np.maximum(LOW_SHARE * top, at_rest)
        responds = (top > floor + _CLEAR_SHARE * top) & (top > 0.1 * common)
        width = rising.drive_for(top) - rising.drive_for(floor)
        found.gains[:, main] = (
            responds * (TOP_CURRENT - _current_for(floor, top)) / _or_infinite(width)
        )
        to_top = np.where(found.gains[:, main] > 0, rising.drive_for(top), 0)
        found.rest[:] -= to_top * found.gains[:, main]
        for receptor in np.setdiff1d(np.flatnonzero(info.directions > 0), main).tolist():
            sweep = self._sweep(
                receptor, _first_drive(to_top, first), at_rest, lambda rates: rates[-1] >= top, []
            )
            reached = np.minimum(top, sweep.rates.max(0))
            rise = (_current_for(reached, top) - found.rest) * (
                reached > floor + _CLEAR_SHARE * top
            )
            found.gains[:, receptor] = np.maximum(rise, 0) / _or_infinite(sweep.drive_for(reached))
        return to_top

    def _range_inhibition(
        self, found: _Ranges, at_rest: Array, held: list[Feed], first: float
    ) -> None:
        """Fill in the inhibitory gains, and all about neurons too fast at rest to be excited."""
        info, gains, top = self._info, found.gains, found.top
        is_fast = (at_rest > 0) & (at_rest > (1 - _CLEAR_SHARE) * top) & ~gains.any(1)
        lowering = [(i, 1) for i in np.flatnonzero(info.directions < 0).tolist()]
        if not lowering and is_fast.any() and info.signs[self._main] == 0:
            lowering = [(self._main, -1)]
        start = self._rates(held) if held and lowering else at_rest
        for receptor, sign in lowering:
            sweep = self._sweep(
                receptor, sign * first, start, lambda x: x[-1] <= LOW_SHARE * top, held
            )
            upper, lower = np.minimum(start, top), np.maximum(LOW_SHARE * top, sweep.rates.min(0))
            fall = (_current_for(upper, top) - _current_for(lower, top)) * (
                lower < upper - _CLEAR_SHARE * top
            )
            to_upper = np.nan_to_num(sweep.drive_for(upper, -1))
            sizes = np.maximum(fall, 0) / _or_infinite(sweep.drive_for(lower, -1) - to_upper)
            gains[:, receptor] = (
                -sizes if sign > 0 else np.where(is_fast, sizes, gains[:, receptor])
            )
            found.rest[:] = np.where(
                is_fast & (sizes > 0), _current_for(upper, top) + to_upper * sizes, found.rest
            )
        # Their excitation is taken to be as strong as it usually is, until the probe tells.
        gains[:] = np.where(is_fast[:, None] & (info.directions > 0), usual_gains(gains), gains)


def _staircases(info: DeviceInfo, rungs: list[Feed], held: list[Feed], steps: int) -> list[FeedRun]:
    """Return runs that hold each rung for so many steps. Rungs with the same weights share one."""
    flights = [[rungs[0]]]
    for rung in rungs[1:]:
        last = flights[-1]
        fits = (len(last) + 1) * steps <= most_steps(info, [rung, *held])
        if fits and np.array_equal(rung.weights, last[-1].weights):
            last.append(rung)
        else:
            flights.append([rung])
    runs = []
    for flight in flights:
        shares = np.ones((len(flight), 1 + len(held)))
        shares[:-1, 0] = [rung.rate / flight[-1].rate for rung in flight[:-1]]
        runs.append(FeedRun([flight[-1], *held], shares.repeat(steps, 0)))
    return runs


def _first_drive(to_top: Array, otherwise: float) -> float:
    """Return where further sweeps start: a few steps below what the first one needed."""
    return float(np.median(to_top[to_top > 0])) / _GROWTH**3 if to_top.any() else otherwise


def _current_for(rates: Array, top: Array) -> Array:
    """Return the current for some rates, if the curve were a line."""
    share = (rates / np.maximum(top, 1e-300) - LOW_SHARE) / (1 - LOW_SHARE)
    return LOW_CURRENT + (TOP_CURRENT - LOW_CURRENT) * np.minimum(share, 2)


def _or_infinite(drives: Array) -> Array:
    return np.where(drives > 0, drives, np.inf)
