"""Getting every spike of a crossbar's run, within its fan-out and the limits of its readout."""

import math
from collections.abc import Sequence

import numpy as np

from calib.base.arrays import Array, ceil_divide, join
from calib.base.errors import DeviceError, InputError
from calib.probe.driver import Driver
from calib.probe.pieces import too_long_error
from devices.connection_table import ConnectionTable
from devices.contract import Spikes, limits_of
from devices.input_lines import Feed, fan_out_groups, feed_spikes, feed_table
from devices.spike_loss import fills_buffer

# The share of a bus from which on spikes may have been lost.
_FULL_BUS = 0.9
_MAX_PASSES = 64
# The load of a bus is taken over this many time constants.
_LOAD_TAUS = 2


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

    def play(self, feeds: Sequence[Feed], shares: Array) -> Spikes:
        """Return the spikes when the feeds fire at `shares`, (steps, feeds), of their rates."""
        info = self._driver.info
        table, inputs = feed_table(info, feeds), feed_spikes(info, feeds, shares)
        by_fan_out = fan_out_groups(info, table)
        while True:
            groups = by_fan_out * self._readout_groups + self._interleaved(by_fan_out)
            self.passes = len(np.unique(groups))
            parts = []
            for group in np.unique(groups):
                members = groups == group
                spikes = self._play(table.only(members[table.targets]), inputs, len(shares))
                if limit := self._overload(spikes):
                    self._use_more_groups(limit)
                    break
                kept = members[spikes.neurons]
                parts.append(Spikes(spikes.steps[kept], spikes.neurons[kept]))
            else:
                return join(parts)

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

    def whole(self, table: ConnectionTable, inputs: Spikes, steps: int) -> Spikes:
        """Return the spikes of a network, which all of its neurons must take part in at once."""
        spikes = self._play(table, inputs, steps)
        if limit := self._overload(spikes):
            raise DeviceError(
                f'board "{self._driver.info.board_id}" loses spikes with these weights: {limit}. '
                "Shorten the task or the input, or use fewer neurons."
            )
        return spikes

    def _play(self, table: ConnectionTable, inputs: Spikes, steps: int) -> Spikes:
        info = self._driver.info
        if steps > (info.max_steps or steps):
            raise too_long_error(info, steps, math.inf)
        most = limits_of(info).max_input_spikes
        if most is not None and len(inputs.steps) > most:
            raise InputError(
                f'this run needs {len(inputs.steps):,} input spikes, but board "{info.board_id}" '
                f"has max_input_spikes={most}; shorten the task or the input."
            )
        return self._driver.play(table, inputs, steps)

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
