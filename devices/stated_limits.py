"""Testing that a crossbar really takes all that its data sheet allows.

Each check fills one limit to the brim, and sees that the last connection or spike still acts.
"""

from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array
from devices.connection_table import ConnectionTable
from devices.crossbar_conformance import SteadyCrossbar
from devices.data_sheets import CrossbarInfo
from devices.input_lines import (
    Feed,
    LineGroup,
    feed_rate,
    feed_table,
    make_feed,
    most_steps,
)

# Neurons that get the clear drive reach at least this share of its effect.
_ACTIVE = 0.3
# The input buffer is not filled if that would take a run of more steps of neurons than this.
_MAX_NEURON_STEPS = 2**28


def _through(chip: SteadyCrossbar, group: LineGroup, neurons: Array) -> tuple[Feed, float]:
    """Return the clear drive of some `neurons` through a `group`, and its effect by other lines."""
    drives = chip.clear_drive[0] * neurons
    feed = make_feed(chip.info, chip.main, group, drives)
    usual = chip.rates([chip.feed(chip.main, feed.drives)])
    return feed, chip.activation(usual, neurons)


def _check_slots(chip: SteadyCrossbar) -> str | None:
    """Each stretch of slots in turn carries the drive."""
    lines, n_slots = chip.lines[0].lines, chip.limits.n_slots or 0
    for first in range(0, n_slots, len(lines)):
        slots = (first + np.arange(len(lines))) % n_slots
        feed, usual = _through(chip, LineGroup(lines, slots), np.ones(chip.n, bool))
        # Every slot is used, since a small total would fill only the first few.
        level = np.maximum(np.round(feed.weights.mean(1, keepdims=True)), 1).astype(int)
        weights = level * np.ones_like(feed.weights)
        feed = feed._replace(rate=feed.drives.sum() / weights.sum(), weights=weights)
        if chip.activation(chip.rates([feed])) < 2 * _ACTIVE * usual:
            return f"slots {first} to {slots.max()} hardly act; is n_slots too large?"
    return None


def _check_rows(chip: SteadyCrossbar) -> str | None:
    """Silent sources take all rows of a group but one, which a line then needs."""
    limits, n = chip.limits, chip.n
    groups = np.array(limits.row_groups)
    line = np.flatnonzero(groups[n:] == groups[-1])[-1:]
    neuron = np.arange(n) == np.argmax(chip.clear_drive[1] - chip.at_rest)
    group = LineGroup(line, np.zeros(1, int))
    feed, usual = _through(chip, group, neuron)
    is_silent = np.append((chip.at_rest == 0) & ~neuron, np.ones(limits.n_inputs, bool))
    is_silent[n + line] = False
    most = min(limits.rows_per_group or 0, limits.most_connections or len(groups))
    sources = np.flatnonzero(is_silent & (groups == groups[-1]))[: most - 1]
    ones = np.ones(len(sources), int)
    idle = ConnectionTable(chip.main * ones, neuron.argmax() * ones, sources, ones, ones.cumsum())
    rates = chip.rates([feed], feed_table(chip.info, [feed]).joined(idle))
    if chip.activation(rates, neuron) < _ACTIVE * usual:
        return f"the last of {len(sources) + 1} rows does not act; is rows_per_group too large?"
    return None


def _check_fan_out(chip: SteadyCrossbar) -> str | None:
    """One line drives as many neurons as it may. The first of them and the last must follow."""
    reached = np.arange(chip.n) < (chip.limits.fan_out or 0)
    group = LineGroup(chip.lines[0].lines[:1], np.zeros(1, int))
    feed = make_feed(chip.info, chip.main, group, chip.clear_drive[0] * reached)
    rates, usual = chip.rates([feed]), chip.rates([chip.feed(chip.main, feed.drives)])
    for part in np.array_split(np.flatnonzero(reached), min(4, reached.sum())):
        if chip.activation(rates, part) < _ACTIVE * chip.activation(usual, part):
            return f"a line does not reach all of {reached.sum()} neurons; is fan_out too large?"
    return None


def _check_input_spikes(chip: SteadyCrossbar) -> str | None:
    """A run takes nearly all the input spikes that it may, and the drive must last to its end."""
    group, drives = chip.lines[0], np.full(chip.n, chip.clear_drive[0])
    rate = feed_rate(chip.info, chip.main, group, drives, total=1)
    feed = make_feed(chip.info, chip.main, group, drives, rate)
    steps = int(min(most_steps(chip.info, [feed]), _MAX_NEURON_STEPS / chip.n))
    few = np.arange(chip.n) == np.argmax(chip.clear_drive[1] - chip.at_rest)
    spikes = chip.play([feed._replace(weights=feed.weights * few[:, None])], steps=steps)
    counts = np.histogram(spikes.steps[few[spikes.neurons]], 8, (0, steps))[0]
    changes = counts - chip.at_rest[few].sum() * steps * chip.info.dt / 8
    if abs(changes[-1]) < _ACTIVE * np.abs(changes).max():
        return "the last input spikes of a long run do not act; is max_input_spikes too large?"
    return None


def checks_for(info: CrossbarInfo) -> dict[str, Callable[[SteadyCrossbar], str | None]]:
    """Return the checks of the limits that a data sheet states, by name."""
    checks = {
        "slots": (info.n_slots, _check_slots),
        "rows": (info.rows_per_group, _check_rows),
        "fan-out": (info.fan_out, _check_fan_out),
        "input spikes": (info.max_input_spikes, _check_input_spikes),
    }
    return {name: check for name, (limit, check) in checks.items() if limit is not None}
