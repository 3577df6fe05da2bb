"""Driving a crossbar's synapses through its input lines.

A drive is a weight times a rate, summed over lines. Lines fire regularly and out of step with each
other, so that their sum is as smooth as spikes can make it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from devices.contract import DeviceInfo, Spikes, limits_of

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# No drive takes more lines than this.
_MAX_LINES = 16
# A typical neuron's weights take this share of their levels, which leaves room for weaker ones.
_TYPICAL_SHARE = 0.2
# A drive is smooth if it has this many spikes in a time constant, and exact enough if the typical
# neuron's weights add up to this much.
_SMOOTH_SPIKES = 100
_LEAST_TOTAL = 6


def top_line_rate(info: DeviceInfo) -> float:
    """Return the highest rate, in Hz, at which no two spikes of a line come too close."""
    per_step = (limits_of(info).max_input_rate or 1 / info.dt) * info.dt
    whole = (
        math.floor(per_step + 1e-9) if per_step >= 1 - 1e-9 else 1 / math.ceil(1 / per_step - 1e-9)
    )
    return whole / info.dt


@compiled
def _spike_counts(per_step: Array, phases: Array) -> Array:
    counts = np.zeros(per_step.shape, np.int16)
    owed = phases.copy()
    for t in range(len(per_step)):
        for line in range(len(owed)):
            owed[line] += per_step[t, line]
            if owed[line] >= 1:
                counts[t, line] = int(owed[line])
                owed[line] -= counts[t, line]
    return counts


def regular_spikes(rates: Array, lines: Array, info: DeviceInfo) -> Spikes:
    """Return spikes at `rates`, (steps, lines) in Hz, on the lines with these numbers."""
    per_step = np.clip(rates, 0, top_line_rate(info)) * info.dt
    phases = (0.5 + _GOLDEN_RATIO * np.arange(len(lines))) % 1
    counts = _spike_counts(np.ascontiguousarray(per_step, float), phases)
    steps, columns = np.nonzero(counts)
    repeats = counts[steps, columns]
    return Spikes(np.repeat(steps, repeats), np.repeat(lines[columns], repeats))


class Feed(NamedTuple):
    """Lines that fire alike, and the sum of each neuron's weights from them on one receptor."""

    receptor: int
    lines: Array
    rate: float
    totals: Array

    @property
    def drives(self) -> Array:
        """(n,) in weight units a second, when the lines fire at `rate`."""
        return self.rate * self.totals


def share_lines(info: DeviceInfo, n_feeds: int, turn: int = 0) -> list[Array]:
    """Return the lines for each of so many feeds. Each `turn` gives a feed other lines."""
    limits = limits_of(info)
    usable = min(limits.n_inputs, limits.fan_in or limits.n_inputs)
    size = min(usable // n_feeds, _MAX_LINES)
    return [(size * (i + turn) + np.arange(size)) % limits.n_inputs for i in range(n_feeds)]


def strongest_drive(info: DeviceInfo, receptor: int, lines: Array) -> float:
    """Return the largest drive that these lines can give a receptor."""
    return len(lines) * limits_of(info).receptors[receptor].levels * top_line_rate(info)


def make_feed(info: DeviceInfo, receptor: int, lines: Array, drives: Array) -> Feed:
    """Return the feed that comes nearest to `drives`, (n,), in weight units a second."""
    kind = limits_of(info).receptors[receptor]
    most = len(lines) * kind.levels
    sizes = np.abs(drives[drives != 0])
    if not len(sizes):
        return Feed(receptor, lines, 0.0, np.zeros(len(drives), int))
    typical = float(np.median(sizes))
    smooth_total = typical * kind.nominal_tau / _SMOOTH_SPIKES * len(lines)
    total = min(_TYPICAL_SHARE * most, max(smooth_total, _LEAST_TOTAL))
    rate = min(max(typical / total, np.quantile(sizes, 0.95) / most), top_line_rate(info))
    totals = np.clip(np.round(drives / rate), len(lines) * kind.lowest, most)
    return Feed(receptor, lines, rate, totals.astype(int))


def feed_weights(info: DeviceInfo, feeds: Sequence[Feed]) -> Array:
    """Return the crossbar's weights, with each total spread evenly over its lines."""
    limits = limits_of(info)
    n = info.n_neurons
    weights = np.zeros((len(limits.receptors), n, n + limits.n_inputs), np.int32)
    for feed in feeds:
        each, rest = np.divmod(np.abs(feed.totals)[:, None], len(feed.lines))
        spread = each + (np.arange(len(feed.lines)) < rest)
        weights[feed.receptor][:, n + feed.lines] = np.sign(feed.totals)[:, None] * spread
    return weights


def feed_spikes(info: DeviceInfo, feeds: Sequence[Feed], shares: Array) -> Spikes:
    """Return the input spikes when each feed fires at `shares`, (steps, feeds), of its rate.

    Feeds may share their lines, if they fire alike.
    """
    lines, first = np.unique(np.concatenate([feed.lines for feed in feeds]), return_index=True)
    owners = np.repeat(np.arange(len(feeds)), [len(feed.lines) for feed in feeds])[first]
    in_order = np.argsort(first)
    rates = (shares * [feed.rate for feed in feeds])[:, owners[in_order]]
    return regular_spikes(rates, lines[in_order], info)
