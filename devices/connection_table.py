"""A crossbar's connections as a list, from which either form of the contract is made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array
from devices.contract import Run, Spikes
from devices.data_sheets import DeviceInfo, data_sheet, limits_of


class ConnectionTable(NamedTuple):
    """Arrays with one entry for each weight that is not zero.

    Sources past the neurons are the input lines. `slots` is None on a chip that has none.
    """

    receptors: Array
    targets: Array
    sources: Array
    weights: Array
    slots: Array | None = None

    def only(self, kept: Array) -> ConnectionTable:
        """Return some of the connections."""
        return ConnectionTable._make(None if column is None else column[kept] for column in self)

    def in_bad_slots(self, info: DeviceInfo) -> Array:
        """Return (connections,), True for those in a slot that is stated to be faulty."""
        bad_slots = limits_of(info).bad_slots
        if bad_slots is None or self.slots is None:
            return np.zeros(len(self.targets), bool)
        return bad_slots[self.targets, self.slots]

    def joined(self, other: ConnectionTable) -> ConnectionTable:
        """Return these connections and the others."""
        return ConnectionTable._make(
            None if own is None or more is None else np.append(own, more)
            for own, more in zip(self, other)
        )

    def renumbered(self, places: Array) -> ConnectionTable:
        """Return the same network with neuron i at `places[i]`."""
        lines = np.arange(len(places), self.sources.max(initial=0) + 1)
        return self._replace(
            targets=places[self.targets], sources=np.append(places, lines)[self.sources]
        )

    def matrix(self, info: DeviceInfo) -> Array:
        """Return the weights as `Crossbar.connect` takes them. A source's slots are added up."""
        limits, n = limits_of(info), info.n_neurons
        matrix = np.zeros((len(limits.receptors), n, n + limits.n_inputs), np.int32)
        np.add.at(matrix, (self.receptors, self.targets, self.sources), self.weights)
        return matrix

    def in_slots(self, info: DeviceInfo) -> Array:
        """Return (3, n_neurons, n_slots): the arguments of `connect_slots`."""
        slots = np.zeros((3, info.n_neurons, limits_of(info).n_slots or 0), np.int32)
        slots[:, self.targets, self.slots] = self.receptors, self.sources, self.weights
        return slots

    def as_array(self, info: DeviceInfo) -> Array:
        """Return the connections in the form that a crossbar takes, as a `Run` has them."""
        return self.in_slots(info) if limits_of(info).n_slots else self.matrix(info)

    def program(self, device: Any) -> None:
        """Send the connections to a crossbar."""
        _program(device, self.as_array(data_sheet(device.info)))

    def needs(self, row_groups: Sequence[int] | None) -> dict[str, int]:
        """Return the least value of each of a `CrossbarInfo`'s limits that these fit."""
        needs = {
            "fan_in": np.bincount(self.targets).max(initial=0),
            "fan_out": np.bincount(self.sources).max(initial=0),
            "n_slots": 0 if self.slots is None else self.slots.max(initial=-1) + 1,
            "rows_per_group": 0 if row_groups is None else self._rows(np.array(row_groups)),
        }
        return {name: int(count) for name, count in needs.items()}

    def _rows(self, row_groups: Array) -> int:
        """Return the rows that the fullest group takes."""
        shape = (row_groups.max() + 1, self.receptors.max(initial=0) + 1)
        kinds = np.ravel_multi_index((row_groups[self.sources], self.receptors), shape)
        n = self.targets.max(initial=0) + 1
        pairs, counts = np.unique(kinds * n + self.targets, return_counts=True)
        most = np.zeros(shape, int)
        np.maximum.at(most.ravel(), pairs // n, counts)
        return int(most.sum(1).max())


def _program(device: Any, weights: Array) -> None:
    """Send a crossbar the weights of a `Run`."""
    if device.info.n_slots:
        device.connect_slots(*weights)
    else:
        device.connect(weights)


def play_in_turn(device: Any, runs: Sequence[Run]) -> list[Spikes]:
    """Return each run's spikes, from a crossbar that takes one network at a time."""
    replies = []
    for run in runs:
        _program(device, run.weights)
        replies.append(device.play(run.inputs, run.steps))
    return replies
