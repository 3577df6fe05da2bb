"""A Nengo network as plain units and links."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import nengo
import numpy as np
from scipy import sparse

from calib.base.arrays import Array
from calib.nengo_io.origins import in_creation_order, refusal
from calib.nengo_io.synapse import HeterogeneousSynapse
from calib.systems.host_filters import Chain, Stage
from calib.theory import series

# A function of an input node is decoded from an added ensemble, if it has this few dimensions.
_MAX_ADDED_DIMENSIONS = 4


@dataclass(eq=False)
class Unit:
    """Something that links join.

    Attributes
    ----------
    kind : "ensemble"; "neurons", the gate of one; "source", a node with no input; "relay", which
        passes its input on; "code", a function of time and its input; or "sink", an output
    origin : the Nengo object that it stands for
    output : what a source or code computes, as a `nengo.Node` takes it
    is_exact : an ensemble whose own neurons say nothing: a Direct one, or one that was added
    """

    kind: str
    size_in: int
    size_out: int
    origin: Any
    output: Any = None
    is_exact: bool = False


@dataclass(frozen=True, eq=False)
class Link:
    """`post` gets matrix @ function(pre[picked]) through the synapses in `chain`.

    `problem` says why it cannot be mapped. That matters only if it leads to an output.
    """

    pre: Unit
    post: Unit
    picked: Array
    matrix: Any
    origin: Any
    chain: Chain = ()
    function: Any = None
    problem: str = ""


def plain_link(pre: Unit, post: Unit, origin: Any, picked: Array | None = None) -> Link:
    """Return a link that passes `pre`, or its `picked` dimensions, on unchanged."""
    picked = np.arange(pre.size_out) if picked is None else picked
    return Link(pre, post, picked, sparse.eye_array(len(picked), format="csr"), origin)


def read_network(network: Any) -> tuple[dict[Any, Unit], list[Link]]:
    """Return a unit for each ensemble, its neurons and each node, and all links between them."""
    units = {}
    links = []
    for ensemble in dict.fromkeys(network.all_ensembles):
        size = ensemble.dimensions
        is_direct = isinstance(ensemble.neuron_type, nengo.Direct)
        unit = units[ensemble] = Unit("ensemble", size, size, ensemble, is_exact=is_direct)
        units[ensemble.neurons] = Unit("neurons", ensemble.neurons.size_in, 0, ensemble)
        links.append(Link(units[ensemble.neurons], unit, np.zeros(0, int), None, ensemble))
    for node in in_creation_order(network.all_nodes):
        kind = "relay" if node.output is None else "code" if node.size_in else "source"
        units[node] = Unit(kind, node.size_in, node.size_out, node, node.output)
    for connection in dict.fromkeys(network.all_connections):
        # An error signal only serves a connection that learns, which is refused by itself.
        if not isinstance(connection.post_obj, nengo.connection.LearningRule):
            links += _links_of(connection, units)
    return units, links


def indices(size: int, chosen: Any) -> Array:
    """Return the dimensions that a slice of a Nengo object picks."""
    return np.atleast_1d(np.arange(size)[slice(None) if chosen is None else chosen])


def _links_of(connection: Any, units: dict[Any, Unit]) -> list[Link]:
    pre, post = connection.pre_obj, connection.post_obj
    from_neurons = isinstance(pre, nengo.ensemble.Neurons)
    pre = pre.ensemble if from_neurons else pre
    if pre not in units or post not in units:
        raise refusal(connection, "it must join ensembles and nodes of this network")
    link = Link(units[pre], units[post], np.zeros(0, int), None, connection)
    try:
        if connection.learning_rule_type:
            raise _Unmappable("it has a learning rule, and weights on the chip are fixed")
        if from_neurons:
            raise _Unmappable("it comes from neurons, and the board's are not the model's")
        if isinstance(connection.solver, nengo.solvers.NoSolver) and link.pre.kind == "ensemble":
            raise _Unmappable("its decoders are given for the model's own neurons")
        picked = indices(pre.size_out, connection.pre_slice)
        link = replace(
            link, picked=picked, matrix=_transform(connection), function=connection.function
        )
        return through_synapse(
            link, connection.synapse, indices(post.size_in, connection.post_slice)
        )
    except _Unmappable as problem:
        return [replace(link, problem=str(problem))]


class _Unmappable(Exception):
    pass


def _transform(connection: Any) -> Any:
    """Return the transform as a sparse matrix, before the slice of its target."""
    transform = connection.transform
    size = connection.size_mid
    if isinstance(transform, nengo.transforms.NoTransform):
        return sparse.eye_array(size, format="csr")
    values = getattr(transform, "init", None)
    if isinstance(transform, nengo.Dense) and isinstance(values, np.ndarray):
        if values.ndim == 2:
            return sparse.csr_array(values)
        return sparse.diags_array(np.broadcast_to(values, size).astype(float), format="csr")
    if isinstance(transform, nengo.Sparse):
        with suppress(Exception):
            if not isinstance(values.data, nengo.dists.Distribution):  # type: ignore[union-attr]
                return sparse.csr_array(values.toarray())  # type: ignore[union-attr]
    raise _Unmappable("its transform must be a number or a matrix")


def through_synapse(link: Link, synapse: Any, targets: Array) -> list[Link]:
    """Return `link` behind a synapse, with its rows put at `targets`: one link for each filter."""
    try:
        stages = _stages(synapse, len(targets))
    except _Unmappable as problem:
        return [replace(link, problem=str(problem))]
    links = []
    for chain, rows in stages.items():
        placement = sparse.csr_array(
            (np.ones(len(rows)), (targets[rows], rows)), shape=(link.post.size_in, len(targets))
        )
        links.append(replace(link, matrix=placement @ link.matrix, chain=chain))
    return links


def _stages(synapse: Any, size: int) -> dict[Chain, Array]:
    """Return the dimensions that pass each filter."""
    if synapse is None:
        return {(): np.arange(size)}
    if isinstance(synapse, HeterogeneousSynapse):
        if len(synapse.gain) != size:
            raise _Unmappable(f"its synapse filters {len(synapse.gain)} dimensions, not {size}")
        rows = defaultdict(list)
        for row, (taus, gain, delay) in enumerate(
            zip(synapse.time_constants, synapse.gain, synapse.delay)
        ):
            lead = [gain, -gain * delay] if delay < 0 and taus.any() else [gain]
            rows[_stage(lead, series.from_time_constants(taus), max(float(delay), 0)),].append(row)
        return {chain: np.array(own) for chain, own in rows.items()}
    if not isinstance(synapse, nengo.LinearFilter) or not synapse.analog:
        raise _Unmappable("its synapse must be a continuous LinearFilter, such as Lowpass or Alpha")
    return {(_stage(synapse.num[::-1], synapse.den[::-1]),): np.arange(size)}


def _stage(numerator: Any, denominator: Any, delay: float = 0.0) -> Stage:
    top, bottom = (np.trim_zeros(np.array(x, float), "b") for x in (numerator, denominator))
    if len(top) > len(bottom) or not len(bottom):
        raise _Unmappable("its synapse has more zeros than poles")
    scale = bottom[0] or bottom[-1]
    return Stage(tuple((top / scale).tolist()) or (0.0,), tuple((bottom / scale).tolist()), delay)


def without_host_functions(links: list[Link]) -> list[Link]:
    """Give a unit to each function that is not on a connection from an ensemble.

    A weights file holds no code, so a function of an input goes to an added ensemble if one can
    decode it. All others run on the host.
    """
    added: dict[Unit, Unit] = {}
    result = []
    for link in links:
        pre = link.pre
        if link.function is None or link.problem or pre.kind == "ensemble":
            result.append(link)
        elif pre.kind == "source" and _is_decodable(link):
            if pre not in added:
                added[pre] = Unit("ensemble", pre.size_out, pre.size_out, pre.origin, is_exact=True)
                result.append(plain_link(pre, added[pre], link.origin))
            result.append(replace(link, pre=added[pre]))
        elif callable(link.function):
            size = link.matrix.shape[1]
            code = Unit(
                "code", len(link.picked), size, link.origin, partial(_timeless, link.function)
            )
            result.append(plain_link(pre, code, link.origin, link.picked))
            result.append(replace(link, pre=code, picked=np.arange(size), function=None))
        else:
            result.append(
                replace(link, problem="its function is given as points, but no neurons decode it")
            )
    return result


def _timeless(function: Callable[[Array], Any], _: float, values: Array) -> Any:
    return function(values)


def _is_decodable(link: Link) -> bool:
    if link.pre.size_out > _MAX_ADDED_DIMENSIONS:
        return False
    points = np.random.default_rng(0).uniform(-1, 1, (16, len(link.picked)))
    try:
        with np.errstate(all="ignore"):
            first, second = (
                np.array([link.function(x.copy()) for x in points], float) for _ in range(2)
            )
    except Exception:
        return False
    return bool(np.isfinite(first).all() and np.array_equal(first, second))
