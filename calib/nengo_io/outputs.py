"""Choosing a model's outputs: its probes, or its display nodes, or its final ensembles."""

from dataclasses import replace
from typing import Any, NamedTuple

import nengo
import numpy as np

from calib.nengo_io.links import Link, Unit, indices, plain_link, through_synapse
from calib.nengo_io.origins import in_creation_order, names_of
from calib.nengo_io.topology import Topology


class Outputs(NamedTuple):
    """A sink for each output, the links into them, and what the user should know of the choice."""

    sinks: list[Unit]
    links: list[Link]
    notes: list[str]


def choose_outputs(network: Any, units: dict[Any, Unit], topology: Topology) -> Outputs:
    """Return the outputs. Probes of nothing but inputs do not count as a choice."""
    on_chip = topology.fed_by_ensembles()
    probes = _of_probes(network, units, topology)
    if not on_chip or any(link.pre in on_chip for link in probes.links):
        return probes
    chosen = _display_nodes(network, units, topology, on_chip)
    what = "the nodes that nothing reads"
    if not chosen:
        chosen = _final_ensembles(topology)
        what = "its final ensembles"
    others = Outputs([], [], [])
    for unit in chosen:
        sink = Unit("sink", unit.size_out or unit.size_in, 0, unit.origin)
        others.sinks.append(sink)
        if unit.size_out:
            others.links.append(plain_link(unit, sink, unit.origin))
        else:
            others.links.extend(replace(link, post=sink) for link in topology.incoming[unit])
    note = (
        f"the model has no probe of a decoded value, so its outputs are {what}: "
        f"{names_of(unit.origin for unit in chosen)}."
    )
    return Outputs(probes.sinks + others.sinks, probes.links + others.links, [*probes.notes, note])


def shows_neurons(unit: Unit, topology: Topology) -> bool:
    """Return whether a node is fed spikes, directly or through passthrough nodes."""
    waiting, seen = [unit], {unit}
    while waiting:
        current = waiting.pop()
        for link in topology.incoming[current] if current.kind != "ensemble" else ():
            if isinstance(getattr(link.origin, "pre_obj", None), nengo.ensemble.Neurons):
                return True
            if link.pre not in seen:
                seen.add(link.pre)
                waiting.append(link.pre)
    return False


def _of_probes(network: Any, units: dict[Any, Unit], topology: Topology) -> Outputs:
    found = Outputs([], [], [])
    left_out = []
    for probe in in_creation_order(network.all_probes):
        is_value = isinstance(probe.obj, nengo.Ensemble | nengo.Node) and probe.obj in units
        if (
            not is_value
            or probe.attr not in ("decoded_output", "output")
            or shows_neurons(target := units[probe.obj], topology)
        ):
            left_out.append(probe)
        elif target.size_out:
            picked = indices(target.size_out, probe.slice)
            sink = Unit("sink", len(picked), 0, probe)
            found.sinks.append(sink)
            link = plain_link(target, sink, probe, picked)
            found.links.extend(through_synapse(link, probe.synapse, np.arange(len(picked))))
    if left_out:
        found.notes.append(
            "left out, since the board's neurons and weights are not the model's: "
            f"{names_of(left_out)}."
        )
    if thinned := [sink.origin for sink in found.sinks if sink.origin.sample_every is not None]:
        found.notes.append(
            f"{names_of(thinned)} sets sample_every; outputs still have one row a step."
        )
    return found


def _display_nodes(
    network: Any, units: dict[Any, Unit], topology: Topology, on_chip: set[Unit]
) -> list[Unit]:
    """A subnetwork's unused ports are no displays, so only nodes with no output count there."""
    read = {link.pre for links in topology.incoming.values() for link in links}
    outermost = set(network.nodes)
    return [
        unit
        for node in in_creation_order(network.all_nodes)
        if (unit := units[node]) in on_chip
        and unit not in read
        and (node in outermost or not unit.size_out)
        and not shows_neurons(unit, topology)
    ]


def _final_ensembles(topology: Topology) -> list[Unit]:
    """Return the ensembles that feed no others, but for those in the same loop."""
    ensembles = [unit for unit in topology.units if isinstance(unit.origin, nengo.Ensemble)]
    feeds_later: set[Unit] = set()
    for group in reversed(topology.components):
        members = set(group)
        if members & feeds_later or any(unit.kind == "ensemble" for unit in group):
            if members & feeds_later:
                feeds_later |= members
            feeds_later |= {
                link.pre for unit in group for link in topology.incoming[unit]
            } - members
    final = {u.origin: u for u in ensembles if u.kind == "ensemble" and u not in feeds_later}
    return [final[ensemble] for ensemble in in_creation_order(final)]
