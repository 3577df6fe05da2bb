"""Which rows of synapses a network gets, by the rules of the vendor's router (grenade, 2026).

The chip has two halves of 256 neurons. Each half has four buses, and each bus has 32 drivers of two
rows. A bus carries bundles of up to 64 sources, and each bundle needs drivers of its own.
The router first makes the bundles, and then gives each a label and its drivers.

Nothing here comes from the data sheet, whose limits are only a safe part of what the router takes.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, rank_in_class
from calib.base.errors import InputError
from devices.connection_table import ConnectionTable

_HALF, _BLOCK, _BUSES, _DRIVERS, _BUNDLE = 256, 32, 4, 32, 64
ROWS = 2 * _BUSES * _DRIVERS
# A label has as many values as a bus has drivers. A block of neurons may choose among so many.
_BLOCK_LABELS = 4
# The router would search on for hours where this many choices of lines' labels have failed.
_MAX_CHOICES = 2**12


class _Bundle(NamedTuple):
    """Sources that share a label: a block of neurons, or some input lines if `block` is None."""

    sources: Array
    drivers: int
    block: int | None


def route(table: ConnectionTable, n_neurons: int, n_inputs: int) -> Array:
    """Return each connection's row in its neuron's half. Raise an `InputError` if they do not fit.

    A bundle's excitatory rows come first, and a neuron fills each kind in the order of its sources.
    """
    is_connected = np.zeros((2, n_neurons, n_neurons + n_inputs), bool)
    is_connected[table.receptors, table.targets, table.sources] = True
    halves = np.split(is_connected, range(_HALF, n_neurons, _HALF), axis=1)
    bundles = [_bundles(half, n_neurons) for half in halves]
    rows = np.zeros(len(table.targets), int)
    for bus in range(_BUSES):
        drivers = _allot(bus, [own[bus] for own in bundles])
        for half, own in enumerate(bundles):
            for bundle, taken in zip(own[bus], drivers[half]):
                inside = (table.targets // _HALF == half) & np.isin(table.sources, bundle.sources)
                own_rows = 2 * (_BUSES * np.array(taken)[:, None] + bus) + np.arange(2)
                rows[inside] = own_rows.ravel()[_places(table.only(inside))]
    return rows


def _places(table: ConnectionTable) -> Array:
    """Return each connection's place among the rows of its bundle."""
    ranks = rank_in_class(2 * table.targets + table.receptors)
    return ranks + table.receptors * (ranks[table.receptors == 0].max(initial=-1) + 1)


def _drivers(counts: Array) -> Array:
    """Return the drivers for `counts`, (2, targets, ...), of connections. A row has one sign."""
    return (counts.max(1).sum(0) + 1) // 2


def _bundles(is_connected: Array, n_neurons: int) -> list[list[_Bundle]]:
    """Return each bus's bundles for one half, from its connections, (2, targets, sources)."""
    blocks = np.arange(n_neurons) % _HALF // _BLOCK
    lines = n_neurons + np.flatnonzero(is_connected[:, :, n_neurons:].any((0, 1)))
    buses = []
    for bus in range(_BUSES):
        own = []
        for block in (bus, bus + _BUSES):
            sources = np.flatnonzero(blocks == block)
            if needed := int(_drivers(is_connected[:, :, sources].sum(2))):
                own.append(_Bundle(sources, needed, block))
        free = _DRIVERS - sum(bundle.drivers for bundle in own)
        if free < 0:
            raise InputError(
                f"the router refuses these weights: the neurons on bus {bus} need "
                f"{2 * (_DRIVERS - free)} rows, but it has {2 * _DRIVERS}."
            )
        while len(lines):
            needs = _drivers(is_connected[:, :, lines[:_BUNDLE]].cumsum(2))
            if count := int(np.count_nonzero(needs <= free)):
                own.append(_Bundle(lines[:count], int(needs[count - 1]), None))
                lines, free = lines[count:], free - own[-1].drivers
            if count < _BUNDLE:
                break
        buses.append(own)
    if len(lines):
        raise InputError(
            f"the router refuses these weights: no rows are left for {len(lines)} input lines."
        )
    return buses


def _allot(bus: int, halves: list[list[_Bundle]]) -> list[tuple[tuple[int, ...], ...]]:
    """Return the drivers of each bundle of a bus. A block has the same label in both halves."""
    for choices in itertools.product(range(_BLOCK_LABELS), repeat=2):
        # A block's label has the bus in bits 2 and 3, and its side of the chip in bit 4.
        labels = {bus + _BUSES * side: 16 * side + 4 * bus + x for side, x in enumerate(choices)}
        found = [
            _with_lines(
                tuple(labels[x.block] for x in bundles if x.block is not None),
                tuple(x.drivers for x in bundles),
            )
            for bundles in halves
        ]
        if None not in found:
            return [drivers for drivers in found if drivers is not None]
    raise InputError(
        f"the router refuses these weights: no labels share out the rows of bus {bus}."
    )


@lru_cache(2**12)
def _with_lines(
    block_labels: tuple[int, ...], sizes: tuple[int, ...]
) -> tuple[tuple[int, ...], ...] | None:
    """Return each bundle's drivers, for the first labels of the lines' bundles that serve."""
    unused = [label for label in range(_DRIVERS) if label not in block_labels]
    choices = itertools.permutations(unused, len(sizes) - len(block_labels))
    for line_labels in itertools.islice(choices, _MAX_CHOICES):
        drivers = tuple(_greedy((*block_labels, *line_labels), sizes))
        if tuple(map(len, drivers)) == sizes:
            return drivers
    return None


def _greedy(labels: tuple[int, ...], sizes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield each bundle's drivers: first those that can serve no other, and then the lowest free.

    A driver compares some bits of a label with its own number. So it can serve a bundle if each
    other label differs from the bundle's in a bit in which the driver does not.
    """
    own = np.array(labels, int)[:, None, None]
    tells_apart = ~(np.arange(_DRIVERS)[:, None] ^ own) & (own ^ own.ravel())
    can_serve = np.count_nonzero(tells_apart, axis=2) == len(labels) - 1
    is_shared, is_free = can_serve.sum(0) > 1, np.ones(_DRIVERS, bool)
    for able, size in zip(can_serve, sizes):
        offered = np.flatnonzero(able & is_free)
        taken = offered[np.argsort(is_shared[offered], kind="stable")][:size]
        is_free[taken] = False
        yield tuple(sorted(taken.tolist()))
