"""The feeds that take every neuron through its range, by what is known of it so far."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.terms import too_fast
from calib.model.under_load import steady_currents
from devices.data_sheets import DeviceInfo
from devices.input_lines import Feed, LineGroup, feed_rate, make_feed

# The currents that the drive would give if it were held at its least, and at its most.
LOWEST_CURRENT, HIGHEST_CURRENT = -1.15, 1.05
# A drive that starts from rest still moves the current by at least this.
_LEAST_SWING = 0.9
# Nonlinear synapses get drives for other currents than these. Those are found in so many steps,
# and are no further off than this.
_AIMING_STEPS, _FURTHEST_AIM = 12, 8.0
_CORRECTING_STEPS = 3


class FeedPlan(NamedTuple):
    """How one round's feeds are wired.

    Attributes
    ----------
    lines : of the moving feed, and of the steady one
    load : the share of its swing that is added to the moving drive, and taken away by the other
    total, levels : the typical sum of a neuron's weights in a feed, and (n,) the size of each
        weight. By default both are what makes a drive smooth and exact.
    relief : how far the drive's start is moved from the end of the range towards rest. At 1, most
        neurons need no steady feed.
    """

    lines: list[LineGroup]
    load: float = 0.0
    total: float | None = None
    levels: Array | float = 1.0
    relief: float = 0.0


def _holds(info: DeviceInfo, neurons: Neurons, needed: Array) -> Array:
    """Return (n, receptors), the drives that add the currents `needed` if synapses are linear."""
    gains = neurons.gains
    holds = np.zeros_like(gains)
    for direction in (1, -1):
        able = np.flatnonzero(info.signs != -direction).tolist()
        if able:
            best = max(able, key=lambda i: (~too_fast(info)[i], np.count_nonzero(gains[:, i])))
            holds[:, best] += np.where(direction * needed > 0, needed, 0) / _or_infinite(
                gains[:, best]
            )
    return holds


def _or_infinite(gains: Array) -> Array:
    return np.where(gains != 0, gains, np.inf)


def _aims(info: DeviceInfo, neurons: Neurons, receptor: int, plan: FeedPlan) -> Array:
    """Return (2, n), the currents of linear synapses at the least moving drive and at the most."""
    rises = info.directions[receptor] > 0
    ends = (LOWEST_CURRENT, HIGHEST_CURRENT) if rises else (HIGHEST_CURRENT, LOWEST_CURRENT)
    wanted, load = np.outer(ends, np.ones(len(neurons.rest))), plan.load
    furthest = ends[1] - _LEAST_SWING * np.sign(ends[1])
    nearest_rest = neurons.rest.clip(min(ends[0], furthest), max(ends[0], furthest))
    wanted[0] += plan.relief * (nearest_rest - ends[0])
    aims, terms = wanted.copy(), neurons.synapse_terms[..., 1:]
    moved = np.eye(neurons.gains.shape[1])[receptor]
    for _ in range(_AIMING_STEPS if terms.any() else 0):
        swing = aims[1] - aims[0]
        held = neurons.gains * _holds(info, neurons, aims[0] - load * swing - neurons.rest)
        for end, share in enumerate((load, 1 + load)):
            reached = steady_currents(held + np.outer(share * swing, moved), terms, neurons.rest)
            aims[end] += 0.7 * (wanted[end] - reached)
        aims = aims.clip(wanted - _FURTHEST_AIM, wanted + _FURTHEST_AIM)
    return aims


def _known_drives(feed: Feed, neurons: Neurons) -> Array:
    """Return (n,), the drive that a feed is known to give."""
    weight_map = neurons.weight_map
    if weight_map is None:
        return feed.drives
    factors = weight_map.of_slots(np.arange(len(feed.weights))[:, None], feed.slots)
    return feed.rate * (weight_map.of_levels(feed.receptor, feed.weights) * factors).sum(1)


def design_feeds(info: DeviceInfo, neurons: Neurons, receptor: int, plan: FeedPlan) -> list[Feed]:
    """Return the feed that moves a receptor, and those that hold each neuron in its range."""

    def feed(receptor: int, group: LineGroup, drives: Array, rate: float) -> Feed:
        asked = drives
        for _ in range(_CORRECTING_STEPS):
            made = make_feed(info, receptor, group, asked, rate, plan.levels)
            if neurons.weight_map is None:
                break
            asked = drives + made.drives - _known_drives(made, neurons)
        return made

    gains, (moving_lines, steady_lines) = neurons.gains, plan.lines
    begin, end = _aims(info, neurons, receptor, plan)
    needed = np.where(gains[:, receptor] != 0, begin - plan.load * (end - begin) - neurons.rest, 0)
    holds = _holds(info, neurons, needed)
    holding = np.flatnonzero(holds.any(0)).tolist()
    # The holds share their lines, since each neuron has only one.
    rate = max(
        (feed_rate(info, i, steady_lines, holds[:, i], plan.total) for i in holding), default=0
    )
    feeds = [feed(i, steady_lines, holds[:, i], rate) for i in holding]
    held_at = neurons.rest + sum(gains[:, x.receptor] * _known_drives(x, neurons) for x in feeds)
    swing = np.maximum((end - held_at) / _or_infinite(gains[:, receptor]), 0)
    rate = feed_rate(info, receptor, moving_lines, swing, plan.total)
    return [feed(receptor, moving_lines, swing, rate), *feeds]
