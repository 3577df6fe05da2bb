"""Getting every spike of a crossbar's run, within its fan-out, its rows and its readout."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, ceil_divide, join, take
from calib.base.errors import DeviceError, InputError
from calib.probe.driver import CrossbarRun, Driver
from calib.probe.pieces import too_long_error
from calib.probe.refusals import with_rows_that_fit
from devices.contract import Spikes
from devices.data_sheets import limits_of
from devices.input_lines import Feed, feed_spikes, feed_table, groups_within_limits
from devices.spike_loss import fills_buffer

# The share of a bus from which on spikes may have been lost.
_FULL_BUS = 0.9
_MAX_PASSES = 64
# The load of a bus is taken over this many time constants.
_LOAD_TAUS = 2


class FeedRun(NamedTuple):
    """A run in which some feeds fire at `shares`, (steps, feeds), of their rates."""

    feeds: Sequence[Feed]
    shares: Array


class FeedRuns:
    """Plays feeds to as few neurons at a time as the chip's limits make it take.

    Attributes
    ----------
    passes : how often a stimulus is played, by what has been seen so far
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._readout_groups = 1
        self.passes = 1

    def play(self, runs: Sequence[FeedRun]) -> list[Spikes]:
        """Return the spikes of each run."""
        info = self._driver.info
        whole = [
            CrossbarRun(feed_table(info, feeds), feed_spikes(info, feeds, shares), len(shares))
            for feeds, shares in runs
        ]
        while (found := with_rows_that_fit(partial(self._in_passes, whole), info)) is None:
            pass
        return found

    def _in_passes(self, runs: list[CrossbarRun]) -> list[Spikes] | None:
        """Play each run to each group of neurons. Return None if the groups were too large."""
        passes = []
        for index, run in enumerate(runs):
            by_limits = groups_within_limits(self._driver.info, run.table)
            groups = by_limits * self._readout_groups + self._interleaved(by_limits)
            passes += [(index, run, groups == group) for group in np.unique(groups)]
            self.passes = len(np.unique(groups))
        replies = self._play(
            run._replace(table=run.table.only(members[run.table.targets]))
            for _, run, members in passes
        )
        parts: list[list[Spikes]] = [[] for _ in runs]
        for (index, _, members), spikes in zip(passes, replies):
            if limit := self._overload(spikes):
                self._use_more_groups(limit)
                return None
            parts[index].append(take(spikes, members[spikes.neurons]))
        return [join(part) for part in parts]

    def _interleaved(self, groups: Array) -> Array:
        """Return (n,): each group's neurons in turn, dealt out among the readout's groups."""
        return np.argsort(np.argsort(groups, kind="stable")) % self._readout_groups

    def _use_more_groups(self, limit: str) -> None:
        info = self._driver.info
        if self._readout_groups >= min(info.n_neurons, _MAX_PASSES):
            raise DeviceError(
                f'board "{info.board_id}" loses spikes even when few of its neurons are driven: '
                f"{limit}. Raise the thresholds of those that fire at rest, or open fewer neurons."
            )
        self._readout_groups = ceil_divide(3 * self._readout_groups, 2)

    def whole(self, runs: Iterable[CrossbarRun]) -> Iterator[Spikes]:
        """Yield the spikes of networks, which all of their neurons must take part in at once."""
        for spikes in self._play(runs):
            if limit := self._overload(spikes):
                raise DeviceError(
                    f'board "{self._driver.info.board_id}" loses spikes with these weights: '
                    f"{limit}. Shorten the task or the input, or use fewer neurons."
                )
            yield spikes

    def _play(self, runs: Iterable[CrossbarRun]) -> Iterator[Spikes]:
        return self._driver.play_each(map(self._within_limits, runs))

    def _within_limits(self, run: CrossbarRun) -> CrossbarRun:
        info, count = self._driver.info, len(run.inputs.steps)
        if run.steps > (info.max_steps or run.steps):
            raise too_long_error(info, run.steps, math.inf)
        most = limits_of(info).max_input_spikes
        if most is not None and count > most:
            raise InputError(
                f'this run needs {count:,} input spikes, but board "{info.board_id}" '
                f"has max_input_spikes={most}; shorten the task or the input."
            )
        return run

    def _overload(self, spikes: Spikes) -> str | None:
        """Return the stated limit of the readout that a run has reached, if it has."""
        info = self._driver.info
        if fills_buffer(spikes, info):
            return f"its buffer is full after {info.max_spikes:,} spikes in a run"
        if info.max_spike_rate is not None:
            window = info.steps(_LOAD_TAUS * info.nominal_tau)
            peak = np.bincount(spikes.steps // window).max(initial=0) / (window * info.dt)
            if peak > _FULL_BUS * info.max_spike_rate:
                return f"its bus carries only {info.max_spike_rate:,.0f} spikes a second"
        return None
