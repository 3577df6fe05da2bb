"""Flattening a Nengo network into paths, and refusing what no chip could be given."""

import itertools
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import nengo
import numpy as np
from numpy.polynomial import polynomial

from calib.base.arrays import Array
from calib.base.errors import InputError

_SERIALS: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
_COUNTER = itertools.count()
_MAX_PATHS = 20_000
_MAX_DEPTH = 64

# Neurons for each dimension that the model needs, but has no ensemble for.
ADDED_NEURONS = 100
_NEURON_SETTINGS = (
    "encoders",
    "intercepts",
    "max_rates",
    "gain",
    "bias",
    "neuron_type",
    "noise",
    "eval_points",
)


@dataclass(frozen=True, eq=False)
class Path:
    """One route to an ensemble or a probe, through any passthrough nodes.

    It carries matrix @ function(source[picked]) through numerator(s) / denominator(s).
    """

    source: Any
    picked: Array
    function: Callable[[Array], Any] | None
    matrix: Array
    numerator: Array
    denominator: Array
    label: str


@dataclass(frozen=True, eq=False)
class Graph:
    """A network's parts in the order of their creation, and the paths into ensembles and probes.

    Attributes
    ----------
    input_ensembles : ensembles that were added to compute a function of a node, each with its node
    """

    inputs: list[Any]
    ensembles: list[Any]
    probes: list[Any]
    paths: dict[Any, list[Path]]
    notes: list[str]
    input_ensembles: dict[Any, Any]


def name_of(item: Any) -> str:
    """Return how a message refers to a Nengo object."""
    if getattr(item, "label", None):
        return f'{type(item).__name__.lower()} "{item.label}"'
    if isinstance(item, nengo.Connection):
        return f"the connection from {name_of(item.pre_obj)} to {name_of(item.post_obj)}"
    if isinstance(item, nengo.Probe):
        return f"the probe on {name_of(item.obj)}"
    if isinstance(item, nengo.ensemble.Neurons):
        return f"the neurons of {name_of(item.ensemble)}"
    return f"an unlabelled {type(item).__name__.lower()}"


def _refuse(item: Any, reason: str) -> InputError:
    return InputError(f"{name_of(item)} cannot be mapped: {reason}.")


def in_creation_order(items: list[Any]) -> list[Any]:
    """Sort by the serial numbers of `recording_order`; else keep Nengo's, outer networks first."""
    serials = [_SERIALS.get(item) for item in items]
    return items if None in serials else sorted(items, key=_SERIALS.__getitem__)


def flatten(network: Any) -> Graph:
    """Return the graph of a `nengo.Network`."""
    incoming = defaultdict(list)
    for connection in network.all_connections:
        _check_connection(connection)
        incoming[connection.post_obj].append(connection)
    for node in network.all_nodes:
        if node.output is not None and node.size_in > 0:
            raise _refuse(
                node, "it computes in the loop; put its function on a connection from an ensemble"
            )
    if not network.all_ensembles or not network.all_probes:
        raise InputError("a Nengo model needs at least one ensemble, and a probe for its output.")
    paths = {}
    for item in (*network.all_ensembles, *network.all_probes):
        found = (
            _into_probe(item, incoming)
            if isinstance(item, nengo.Probe)
            else _into(item, incoming, ())
        )
        paths[item] = list(itertools.islice(found, _MAX_PATHS + 1))
        if sum(map(len, paths.values())) > _MAX_PATHS:
            raise InputError(f"the model has more than the limit of {_MAX_PATHS} paths.")
    input_ensembles = _add_input_ensembles(paths)
    inputs = [node for node in network.all_nodes if node.output is not None and node.size_out]
    notes = _notes(network)
    for ensemble, node in input_ensembles.items():
        notes.append(f"a function of {name_of(node)} takes {ensemble.n_neurons} more neurons.")
    return Graph(
        inputs=in_creation_order(inputs),
        ensembles=[*network.all_ensembles, *input_ensembles],
        probes=in_creation_order(network.all_probes),
        paths=paths,
        notes=notes,
        input_ensembles=input_ensembles,
    )


def _add_input_ensembles(paths: dict[Any, list[Path]]) -> dict[Any, Any]:
    """Add an ensemble for each input node that has a function on it, since a file holds no code.

    Returns those ensembles, each with its node.
    """
    added: dict[Any, Any] = {}
    for own in paths.values():
        for index, path in enumerate(own):
            if path.function is not None and isinstance(node := path.source, nengo.Node):
                if node not in added:
                    added[node] = nengo.Ensemble(
                        ADDED_NEURONS * node.size_out, node.size_out, add_to_container=False
                    )
                own[index] = replace(path, source=added[node])
    for node, ensemble in added.items():
        paths[ensemble] = list(_out_of(node, None, None, node, {}, ()))
    return {ensemble: node for node, ensemble in added.items()}


def _check_connection(connection: Any) -> None:
    ends = (connection.pre_obj, connection.post_obj)
    if connection.learning_rule_type or isinstance(ends[1], nengo.connection.LearningRule):
        raise _refuse(connection, "it has a learning rule, and weights on the chip are fixed")
    if any(isinstance(end, nengo.ensemble.Neurons) for end in ends):
        raise _refuse(connection, "it connects to neurons, and the board's are not the model's")
    if not all(isinstance(end, nengo.Ensemble | nengo.Node) for end in ends):
        raise _refuse(connection, "it must join ensembles and nodes")
    if connection.function is not None and not callable(connection.function):
        raise _refuse(connection, "its function is given as points; give it as a function")
    if isinstance(connection.solver, nengo.solvers.NoSolver):
        raise _refuse(connection, "its decoders are given for the model's own neurons")


def _transform(connection: Any) -> Array:
    """Return (post size, function size), with the post slice in it."""
    transform = connection.transform
    size = connection.size_mid
    if isinstance(transform, nengo.transforms.NoTransform):
        matrix = np.eye(size)
    elif isinstance(transform, nengo.Dense) and isinstance(transform.init, np.ndarray):
        matrix = transform.init if transform.init.ndim == 2 else transform.init * np.eye(size)
    else:
        raise _refuse(connection, "its transform must be a number or a matrix")
    post_size = connection.post_obj.size_in
    return np.eye(post_size)[:, _indices(post_size, connection.post_slice)] @ matrix


def _indices(size: int, chosen: Any) -> Array:
    return np.atleast_1d(np.arange(size)[slice(None) if chosen is None else chosen])


def _filtered(path: Path, owner: Any) -> Path:
    synapse = owner.synapse
    if synapse is None:
        return path
    if not isinstance(synapse, nengo.LinearFilter) or not synapse.analog:
        raise _refuse(
            owner, "its synapse must be a continuous LinearFilter, such as Lowpass or Alpha"
        )
    numerator, denominator = (
        np.trim_zeros(np.array(x, float)[::-1], "b") for x in (synapse.num, synapse.den)
    )
    return replace(
        path,
        numerator=polynomial.polymul(path.numerator, numerator if len(numerator) else [0]),
        denominator=polynomial.polymul(path.denominator, denominator),
    )


def _out_of(
    item: Any, chosen: Any, function: Any, owner: Any, incoming: dict, route: tuple
) -> Iterator[Path]:
    """Yield the paths that leave the `chosen` dimensions of `item` by `owner`.

    `owner` is a connection or a probe, and `route` the passthrough nodes that were already passed.
    """
    picked = _indices(item.size_out, chosen)
    if isinstance(item, nengo.Node) and item.output is None:
        if item in route or len(route) > _MAX_DEPTH:
            raise _refuse(item, "it is in a loop of passthrough nodes that no ensemble holds")
        for path in _into(item, incoming, (*route, item)):
            yield replace(path, matrix=path.matrix[picked])
    else:
        size = owner.size_mid if function else len(picked)
        yield Path(item, picked, function, np.eye(size), np.ones(1), np.ones(1), name_of(owner))


def _into(item: Any, incoming: dict, route: tuple) -> Iterator[Path]:
    """Yield the paths that arrive at an ensemble or a passthrough node."""
    for connection in incoming[item]:
        matrix = _transform(connection)
        for path in _out_of(
            connection.pre_obj,
            connection.pre_slice,
            connection.function,
            connection,
            incoming,
            route,
        ):
            path = _filtered(replace(path, matrix=matrix @ path.matrix), connection)
            if path.matrix.any():
                yield path


def _into_probe(probe: Any, incoming: dict) -> Iterator[Path]:
    if not isinstance(probe.obj, nengo.Ensemble | nengo.Node) or probe.attr not in (
        "decoded_output",
        "output",
    ):
        raise _refuse(
            probe, "only the decoded value of an ensemble, or a node's output, can be probed"
        )
    for path in _out_of(probe.obj, probe.slice, None, probe, incoming, ()):
        yield _filtered(path, probe)


def _notes(network: Any) -> list[str]:
    notes = []
    for ensemble in network.all_ensembles:
        own = [
            key
            for key in _NEURON_SETTINGS
            if repr(getattr(ensemble, key)) != repr(getattr(nengo.Ensemble, key).default)
        ]
        if own:
            notes.append(
                f"{name_of(ensemble)} sets {', '.join(own)}; the board's neurons are used instead."
            )
    notes += [
        f"{name_of(probe)} sets sample_every; its output still has one row a step."
        for probe in network.all_probes
        if probe.sample_every is not None
    ]
    return list(dict.fromkeys(notes))


@contextmanager
def recording_order() -> Iterator[None]:
    """Number objects as they join networks. Nengo keeps their order only within each network."""
    original = nengo.Network.__dict__["add"]

    def add(item: Any) -> None:
        original.__func__(item)
        _SERIALS[item] = next(_COUNTER)

    nengo.Network.add = staticmethod(add)
    try:
        yield
    finally:
        nengo.Network.add = original
