"""Driving a crossbar's synapses through its input lines.

A drive is a weight times a rate, summed over lines. Lines fire regularly and out of step with each
other, so that their sum is as smooth as spikes can make it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.jit import compiled
from devices.connection_table import ConnectionTable
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo, limits_of

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# No drive takes more lines than this.
_MAX_LINES = 16
# A typical neuron's weights take this share of their levels, which leaves room for weaker ones.
_TYPICAL_SHARE = 0.2
# A drive is smooth if it has this many spikes in a time constant, and exact enough if the typical
# neuron's weights add up to this much.
_SMOOTH_SPIKES = 100
_LEAST_TOTAL = 6
# Two feeds at their fastest have input spikes for this many of the slowest time constants.
_SHORTEST_RUN_TAUS = 12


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


class LineGroup(NamedTuple):
    """The connections that a neuron may have from one feed: their lines, and their slots.

    On a chip with slots, a line may stand here several times.
    """

    lines: Array
    slots: Array


class Feed(NamedTuple):
    """Lines that fire alike, and each neuron's `weights` from them, (n, lines), on one receptor."""

    receptor: int
    lines: Array
    slots: Array
    rate: float
    weights: Array

    @property
    def drives(self) -> Array:
        """(n,) in weight units a second, when the lines fire at `rate`."""
        return self.rate * self.weights.sum(1)


def share_lines(info: DeviceInfo, n_feeds: int, turn: int = 0) -> list[LineGroup]:
    """Return the lines for each of so many feeds. Each `turn` gives a feed other lines.

    One of the feeds may go to an excitatory receptor of some neurons, and an inhibitory of others.
    """
    limits = limits_of(info)
    most = min(_MAX_LINES, (limits.most_connections or limits.n_inputs) // n_feeds)
    if limits.rows_per_group is not None:
        most = min(most, max(limits.rows_per_group // (n_feeds + 1), 1))
    size = min(limits.n_inputs // n_feeds, most)
    places = np.arange(most if limits.n_slots else size)
    return [
        LineGroup((size * (i + turn) + places % size) % limits.n_inputs, len(places) * i + places)
        for i in range(n_feeds)
    ]


def _connections_each(info: DeviceInfo, group: LineGroup) -> int:
    """Return how many of a group's connections every neuron can have, within the fan-out."""
    fan_out = limits_of(info).fan_out or np.inf
    shared = len(np.unique(group.lines)) * fan_out / info.n_neurons
    return int(np.clip(shared, 1, len(group.lines)))


def _top_feed_rate(info: DeviceInfo, group: LineGroup) -> float:
    limits = limits_of(info)
    line_seconds = 2 * len(np.unique(group.lines)) * _SHORTEST_RUN_TAUS * info.nominal_taus.max()
    return min(top_line_rate(info), (limits.max_input_spikes or np.inf) / line_seconds)


def strongest_drive(info: DeviceInfo, receptor: int, group: LineGroup) -> float:
    """Return the largest drive that these lines can give a receptor."""
    levels = limits_of(info).receptors[receptor].levels
    return _connections_each(info, group) * levels * _top_feed_rate(info, group)


def feed_rate(
    info: DeviceInfo, receptor: int, group: LineGroup, drives: Array, total: float | None = None
) -> float:
    """Return the rate at which a typical neuron's weights for `drives` add up to about `total`.

    By default that total is one at which the drive is both smooth and exact.
    """
    kind, count = limits_of(info).receptors[receptor], _connections_each(info, group)
    most = count * kind.levels
    sizes = np.abs(drives[drives != 0])
    if not len(sizes):
        return 0.0
    typical = float(np.median(sizes))
    if total is None:
        smooth_total = typical * kind.nominal_tau / _SMOOTH_SPIKES * count
        total = min(_TYPICAL_SHARE * most, max(smooth_total, _LEAST_TOTAL))
    return min(max(typical / total, np.quantile(sizes, 0.95) / most), _top_feed_rate(info, group))


def make_feed(
    info: DeviceInfo,
    receptor: int,
    group: LineGroup,
    drives: Array,
    rate: float | None = None,
    level: Array | float = 1.0,
) -> Feed:
    """Return the feed that comes nearest to `drives`, (n,), in weight units a second.

    Each neuron's total is spread evenly over its lines; over fewer if that keeps its weights at
    about `level`, which may be (n,).
    """
    kind, count = limits_of(info).receptors[receptor], _connections_each(info, group)
    rate = feed_rate(info, receptor, group, drives) if rate is None else rate
    # Where the fan-out is short, neurons take their lines in turn.
    places = (np.arange(len(group.lines)) - count * np.arange(len(drives))[:, None]) % len(
        group.lines
    )
    counts = np.full(len(drives), count)
    if (bad_slots := limits_of(info).bad_slots) is not None:
        is_bad = bad_slots[:, group.slots]
        places = np.argsort(np.argsort(places + len(group.lines) * is_bad, 1), 1)
        counts = np.minimum(counts, (~is_bad).sum(1))
    totals = np.clip(
        np.round(drives / (rate or np.inf)), counts * kind.lowest, counts * kind.levels
    )
    sizes = np.abs(totals).astype(int)[:, None]
    used = np.clip(
        np.maximum(np.round(sizes / np.reshape(level, (-1, 1))), np.ceil(sizes / kind.levels)),
        1,
        counts.clip(1)[:, None],
    )
    each, rest = np.divmod(sizes, used.astype(int))
    weights = np.sign(totals).astype(int)[:, None] * (each + (places < rest)) * (places < used)
    return Feed(receptor, *group, rate, weights)


def feed_table(info: DeviceInfo, feeds: Sequence[Feed]) -> ConnectionTable:
    """Return the connections of some feeds."""
    parts = []
    for feed in feeds:
        targets, places = np.nonzero(feed.weights)
        sources = info.n_neurons + feed.lines[places]
        receptors = np.full(len(targets), feed.receptor)
        parts.append(
            [receptors, targets, sources, feed.weights[targets, places], feed.slots[places]]
        )
    table = ConnectionTable(*np.hstack(parts))
    return table if limits_of(info).n_slots else table._replace(slots=None)


def groups_within_limits(info: DeviceInfo, table: ConnectionTable) -> Array:
    """Return (n,), each neuron's group. The connections to one keep within fan-out and rows."""
    limits, n = limits_of(info), info.n_neurons
    fan_out, rows = limits.fan_out or np.inf, limits.rows_per_group or np.inf
    groups, needs = np.zeros(n, int), table.needs(limits.row_groups)
    if needs["fan_out"] <= fan_out and needs["rows_per_group"] <= rows:
        return groups
    lines = table.sources - n
    row_groups = np.array(limits.row_groups or [0] * (n + limits.n_inputs))[table.sources]
    from_lines = np.zeros((n, limits.n_inputs), int)
    in_rows = np.zeros((n, row_groups.max() + 1, len(limits.receptors)), int)
    np.add.at(from_lines, (table.targets, lines), 1)
    np.add.at(in_rows, (table.targets, row_groups, table.receptors), 1)
    if (needed := in_rows.sum(2).max()) > rows:
        raise InputError(
            f'a probe needs {needed} rows for one neuron, but board "{info.board_id}" has '
            f"rows_per_group={rows}."
        )
    # Each neuron joins the first group that has room for it. The last group is always empty.
    taken, most = np.zeros_like(from_lines), np.zeros_like(in_rows)
    for neuron in range(n):
        open_ones = slice(groups[:neuron].max(initial=-1) + 2)
        has_room = (taken[open_ones] + from_lines[neuron]).max(1) <= fan_out
        has_room &= np.maximum(most[open_ones], in_rows[neuron]).sum(2).max(1) <= rows
        group = groups[neuron] = has_room.argmax() if has_room.any() else len(has_room) - 1
        taken[group] += from_lines[neuron]
        most[group] = np.maximum(most[group], in_rows[neuron])
    return groups


def most_steps(info: DeviceInfo, feeds: Sequence[Feed]) -> float:
    """Return the steps of the longest run in which these feeds can fire at their full rate."""
    rates = {line: feed.rate for feed in feeds for line in feed.lines.tolist()}
    spikes = (limits_of(info).max_input_spikes or np.inf) - len(rates)
    return min(info.max_steps or np.inf, spikes / (sum(rates.values()) * info.dt + 1e-12))


def feed_spikes(info: DeviceInfo, feeds: Sequence[Feed], shares: Array) -> Spikes:
    """Return the input spikes when each feed fires at `shares`, (steps, feeds), of its rate.

    Feeds may share their lines, if they fire alike.
    """
    lines, first = np.unique(np.concatenate([feed.lines for feed in feeds]), return_index=True)
    owners = np.repeat(np.arange(len(feeds)), [len(feed.lines) for feed in feeds])[first]
    in_order = np.argsort(first)
    rates = (shares * [feed.rate for feed in feeds])[:, owners[in_order]]
    return regular_spikes(rates, lines[in_order], info)
