"""What a simulator must show of a model: every probe, and the nodes that only take values in."""

from dataclasses import replace
from typing import Any

import nengo
import numpy as np

from calib.nengo_io.links import Link, Unit, indices, plain_link, through_synapse
from calib.nengo_io.origins import refusal
from calib.nengo_io.outputs import Outputs, choose_outputs, shows_neurons
from calib.nengo_io.topology import Topology

_NOT_SHOWN = "a chip shows only spikes, and the values that are decoded from them"


def is_spike_probe(probe: Any) -> bool:
    """Return whether a probe is of an ensemble's spikes."""
    return isinstance(probe.obj, nengo.ensemble.Neurons) and probe.attr in ("output", "spikes")


def is_listener(node: Any) -> bool:
    """Return whether a node has code, but no output."""
    return node.output is not None and not node.size_out


def watched_outputs(network: Any, units: dict[Any, Unit], topology: Topology) -> Outputs:
    """Return the model's usual outputs, and then sinks for whatever else a simulator must show.

    Where there is nothing else, weights that were solved from the script serve a simulator too.
    """
    sinks, links, _ = choose_outputs(network, units, topology)
    listeners = [node for node in network.all_nodes if is_listener(node) and node.size_in]
    for item in (*network.all_probes, *listeners):
        is_spikes = isinstance(item, nengo.Probe) and is_spike_probe(item)
        if not is_spikes and all(sink.origin is not item for sink in sinks):
            sink, own = _sink_for(item, units, topology)
            sinks, links = [*sinks, sink], links + own

    all_links = [link for own in topology.incoming.values() for link in own] + links
    needed = Topology(topology.units, all_links).upstream_of(sinks)
    for probe in filter(is_spike_probe, network.all_probes):
        unit = units.get(probe.obj.ensemble)
        if unit is None or unit.is_exact:
            raise refusal(probe, "its ensemble has no neurons in this network")
        if unit not in needed:  # Only an output gets it neurons.
            needed.add(unit)
            sinks.append(Unit("sink", unit.size_out, 0, unit.origin))
            links.append(plain_link(unit, sinks[-1], unit.origin))
    return Outputs(sinks, links, [])


def _sink_for(item: Any, units: dict[Any, Unit], topology: Topology) -> tuple[Unit, list[Link]]:
    """Return the sink of a listener, or of a probe of an ensemble's input or of a connection."""
    target, attr = (item.obj, item.attr) if isinstance(item, nengo.Probe) else (item, "input")
    is_connection = isinstance(target, nengo.Connection) and attr == "output"
    post = units.get(target.post_obj if is_connection else target)
    if isinstance(target, nengo.Node) and attr == "output" and post and not post.size_out:
        return Unit("sink", 0, 0, item), []
    if post is None or post.kind == "neurons" or not (is_connection or attr == "input"):
        is_of_spikes = post is not None and shows_neurons(post, topology)
        raise refusal(item, "probe the neurons themselves" if is_of_spikes else _NOT_SHOWN)

    incoming = [x for x in topology.incoming[post] if x.pre.kind != "neurons"]
    picked = np.arange(post.size_in)
    if is_connection:
        incoming = [link for link in incoming if link.origin is target]
        picked = picked[indices(post.size_in, target.post_slice)]
    picked = picked[indices(len(picked), getattr(item, "slice", None))]
    total, sink = (
        Unit("relay", post.size_in, post.size_in, item),
        Unit("sink", len(picked), 0, item),
    )
    onward, synapse = plain_link(total, sink, item, picked), getattr(item, "synapse", None)
    links = [replace(link, post=total) for link in incoming]
    return sink, links + through_synapse(onward, synapse, np.arange(len(picked)))
