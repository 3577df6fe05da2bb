"""Loops and reachability among a model's units."""

from collections import defaultdict
from collections.abc import Iterable
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from calib.nengo_io.links import Link, Unit


class Topology:
    """Which units feed which.

    Attributes
    ----------
    incoming : the links into each unit
    components : strongly connected groups of units, each after all that feed it
    looped : the units that feed themselves, by whatever way
    """

    def __init__(self, units: Iterable[Unit], links: list[Link]) -> None:
        ends = (unit for link in links for unit in (link.pre, link.post))
        self.units = list(dict.fromkeys([*units, *ends]))
        self.incoming: dict[Unit, list[Link]] = {unit: [] for unit in self.units}
        for link in links:
            self.incoming[link.post].append(link)
        number = {unit: i for i, unit in enumerate(self.units)}
        pairs = np.array([(number[link.pre], number[link.post]) for link in links], int).reshape(
            -1, 2
        )
        edges = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(number),) * 2)
        labels = connected_components(edges, connection="strong")[1]
        members = defaultdict(list)
        for unit, label in zip(self.units, labels.tolist()):
            members[label].append(unit)
        order = TopologicalSorter(dict.fromkeys(members, ()))
        for pre, post in labels[pairs].tolist():
            if pre != post:
                order.add(post, pre)
        self.components: list[list[Unit]] = [members[label] for label in order.static_order()]
        self.looped = {unit for group in self.components if len(group) > 1 for unit in group}
        self.looped |= {link.pre for link in links if link.pre is link.post}

    def upstream_of(self, units: Iterable[Unit]) -> set[Unit]:
        """Return `units` and all that feed them."""
        found = set(units)
        waiting = list(found)
        while waiting:
            for link in self.incoming[waiting.pop()]:
                if link.pre not in found:
                    found.add(link.pre)
                    waiting.append(link.pre)
        return found

    def fed_by_ensembles(self) -> set[Unit]:
        """Return the ensembles and all that they feed."""
        found: set[Unit] = set()
        for group in self.components:
            if any(
                unit.kind == "ensemble" or any(link.pre in found for link in self.incoming[unit])
                for unit in group
            ):
                found.update(group)
        return found
