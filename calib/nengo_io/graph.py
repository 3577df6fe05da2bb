"""Flattening a Nengo network: what flows into each ensemble, gate, code node and output.

The signals of a model are its *features*, which are what its ensembles decode, and then the outputs
of its nodes on the host. Passthrough nodes vanish into sparse matrices on those signals. So time
and memory grow with the connections, and not with the paths through them.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import nengo
import numpy as np
from scipy import sparse

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.sparse import summed, used_rows
from calib.nengo_io.decoding import Decode, Decodings
from calib.nengo_io.ideal_ensemble import key_of
from calib.nengo_io.links import Link, Unit, read_network, without_host_functions
from calib.nengo_io.origins import name_of, names_of, refusal
from calib.nengo_io.outputs import Outputs, choose_outputs
from calib.nengo_io.topology import Topology
from calib.systems.host_filters import Chain, sampled_chain

MAX_DIMENSIONS = 1024
_MAX_CHAINS = 256
# Neurons for each dimension that the model needs, but has no ensemble for.
ADDED_NEURONS = 100

# For each series of synapses, the sparse matrix (rows, signals) of what passes through it.
Flow = dict[Chain, Any]


@dataclass(eq=False)
class Tap:
    """One thing that an ensemble decodes, and its columns among the signals."""

    ensemble: Unit
    decode: Decode
    columns: Array


@dataclass(frozen=True, eq=False)
class Gate:
    """A uniform input to the neurons of some ensembles. `flow` has one row; below 0 it inhibits."""

    flow: Flow
    ensembles: list[Unit]


class Graph:
    """The part of a network that leads to its outputs, which `choose` picks.

    Attributes
    ----------
    ensembles, sources, code, sinks : units; `code` has each after those that feed it
    host_columns : the signals of each source and code node
    into : the flow into each ensemble, code node and sink
    rows : each ensemble's rows among the *values*: the ensembles' dimensions, then the gates
    gate_of : the row of each gated ensemble's gate
    value_flow : the flow into all values
    notes, minor_notes : what the user must be warned of, and what is for the record
    """

    def __init__(self, network: Any, choose: Callable[..., Outputs] = choose_outputs) -> None:
        self.network = network
        units, links = read_network(network)
        _move_direct_to_host(list(units.values()), links)
        links = without_host_functions(links)
        whole = Topology(units.values(), links)
        outputs = choose(network, units, whole)
        needed = Topology(units.values(), links + outputs.links).upstream_of(outputs.sinks)
        links = [link for link in links + outputs.links if link.post in needed]
        self.topology = Topology((unit for unit in whole.units if unit in needed), links)
        _require_mappable(links, self.topology)

        self.sinks = outputs.sinks
        self.sources = [unit for unit in whole.units if unit.kind == "source" and unit.size_out]
        self.ensembles = [unit for unit in self.topology.units if unit.kind == "ensemble"]
        in_order = (unit for group in self.topology.components for unit in group)
        self.code = [unit for unit in in_order if unit.kind == "code"]
        self.rows = assign_columns(self.ensembles)
        self.n_dimensions = sum(unit.size_in for unit in self.ensembles)
        if self.n_dimensions > MAX_DIMENSIONS:
            raise InputError(
                f"the model has {self.n_dimensions:,} dimensions; the limit is {MAX_DIMENSIONS:,}."
            )

        self.decodings = Decodings()
        self._tap_of = self._make_taps(links)
        self.taps = list(dict.fromkeys(self._tap_of.values()))
        self.n_features = sum(tap.decode.size for tap in self.taps)
        self.host_columns = assign_columns([*self.sources, *self.code], self.n_features)
        self.n_signals = self.n_features + sum(map(len, self.host_columns.values()))

        self.into = self._flatten()
        self.gates = self._find_gates()
        numbered = enumerate(self.gates, self.n_dimensions)
        self.gate_of = {unit: row for row, gate in numbered for unit in gate.ensembles}
        self.n_values = self.n_dimensions + len(self.gates)
        parts = [*(self.into[unit] for unit in self.ensembles), *(gate.flow for gate in self.gates)]
        sizes = [*(unit.size_in for unit in self.ensembles), *[1] * len(self.gates)]
        self.value_flow = stacked(parts, sizes, self.n_signals)

        self.notes = outputs.notes + _notes_on_neurons(self.ensembles)
        unused = [u.origin for u in whole.units if u.kind == "ensemble" and u not in needed]
        self.minor_notes = (
            [f"no output depends on {names_of(unused)}, which gets no neurons."] if unused else []
        )

    def rows_of(self, ensemble: Any) -> Array:
        """Return the rows of a `nengo.Ensemble` among the values."""
        return next(rows for unit, rows in self.rows.items() if unit.origin is ensemble)

    def mark_overdriven(self, ensembles: Collection[Unit]) -> None:
        """Give these ensembles what their own neurons decode. See `Decodings.of`."""
        for link, tap in self._tap_of.items():
            if tap.ensemble in ensembles:
                tap.decode = self.decodings.of(link, overdriven=True)

    def _make_taps(self, links: list[Link]) -> dict[Link, Tap]:
        taps: dict[tuple[Unit, Decode], Tap] = {}
        tap_of = {}
        count = 0
        for link in links:
            if link.pre.kind == "ensemble":
                decode = self.decodings.of(link)
                if (link.pre, decode) not in taps:
                    taps[link.pre, decode] = Tap(link.pre, decode, count + np.arange(decode.size))
                    count += decode.size
                tap_of[link] = taps[link.pre, decode]
        return tap_of

    def _flatten(self) -> dict[Unit, Flow]:
        incoming = self.topology.incoming
        relays = {
            unit: [link.pre for link in links if link.pre.kind == "relay"]
            for unit, links in incoming.items()
        }
        flows: dict[Unit, Flow] = {}
        try:
            for unit in TopologicalSorter(relays).static_order():
                flows[unit] = self._flow_into(unit, flows)
        except CycleError as error:
            reason = "it is in a loop of passthrough nodes that no ensemble holds"
            raise refusal(error.args[1][0].origin, reason) from None
        return {unit: flow for unit, flow in flows.items() if unit.kind != "relay"}

    def _flow_into(self, unit: Unit, flows: dict[Unit, Flow]) -> Flow:
        terms = defaultdict(list)
        for link in self.topology.incoming[unit]:
            if link.pre.kind == "relay":
                for chain, matrix in flows[link.pre].items():
                    terms[tuple(sorted(chain + link.chain))].append(
                        link.matrix @ matrix[link.picked]
                    )
            elif link.pre.kind != "neurons":
                terms[link.chain].append(self._on_signals(link))
        if len(terms) > _MAX_CHAINS:
            raise refusal(
                unit.origin, f"more than {_MAX_CHAINS} different series of synapses lead to it"
            )
        sums = {chain: summed(parts) for chain, parts in terms.items()}
        return {chain: matrix for chain, matrix in sums.items() if matrix.nnz}

    def _on_signals(self, link: Link) -> Any:
        """Return the link's matrix with a column for every signal."""
        columns = (
            self._tap_of[link].columns if link in self._tap_of else self.host_columns[link.pre]
        )
        columns = columns[link.picked] if link.function is None else columns
        entries = link.matrix.tocoo()
        places = (entries.row, columns[entries.col])
        return sparse.coo_array((entries.data, places), shape=(link.post.size_in, self.n_signals))

    def _find_gates(self) -> list[Gate]:
        """Ensembles whose neurons get the same input share one gate."""
        gates: dict[tuple, Gate] = {}
        by_origin = {unit.origin: unit for unit in self.ensembles}
        for unit, flow in self.into.items():
            if unit.kind != "neurons" or not flow:
                continue
            row = {chain: matrix[[0]] for chain, matrix in flow.items()}
            self._require_gate(unit, flow, row)
            key = tuple((c, m.indices.tobytes(), m.data.tobytes()) for c, m in sorted(row.items()))
            gates.setdefault(key, Gate(row, [])).ensembles.append(by_origin[unit.origin])
        return list(gates.values())

    def _require_gate(self, neurons: Unit, flow: Flow, row: Flow) -> None:
        ones = sparse.csr_array(np.ones((neurons.size_in, 1)))
        is_uniform = all(
            abs(matrix - ones @ row[chain]).max() <= 1e-9 * abs(matrix).max()
            for chain, matrix in flow.items()
        )
        inhibits = any((matrix.data < 0).any() for matrix in row.values())
        if not (is_uniform and inhibits) or isinstance(neurons.origin.neuron_type, nengo.Direct):
            raise refusal(
                self.topology.incoming[neurons][0].origin,
                "it connects to neurons, and the board's are not the model's. "
                "Only a gate can be mapped: the same negative weight onto "
                "every neuron of an ensemble",
            )


def assign_columns(units: Iterable[Unit], start: int = 0) -> dict[Unit, Array]:
    """Give each unit its run of columns: for its output or, if it has none, for its input."""
    columns = {}
    for unit in units:
        size = unit.size_out or unit.size_in
        columns[unit] = start + np.arange(size)
        start += size
    return columns


def stacked(flows: list[Flow], sizes: list[int], n_signals: int) -> Flow:
    """Return one flow with the rows of all `flows`, which have `sizes` rows each."""
    terms = defaultdict(list)
    for flow, start in zip(flows, np.cumsum([0, *sizes])):
        for chain, matrix in flow.items():
            entries = matrix.tocoo()
            places = (entries.row + start, entries.col)
            terms[chain].append(
                sparse.coo_array((entries.data, places), shape=(sum(sizes), n_signals))
            )
    return {chain: summed(parts) for chain, parts in terms.items()}


def on_columns(flow: Flow, columns: Array | slice) -> Flow:
    """Return the part of a flow that comes from some signals, with a column for each of those."""
    parts = {chain: matrix[:, columns] for chain, matrix in flow.items()}
    return {chain: matrix for chain, matrix in parts.items() if matrix.nnz}


def apply_flow(flow: Flow, size: int, signals: Array, dt: float) -> Array:
    """Return (steps, size), what `signals`, (steps, columns), give through a flow."""
    from scipy.signal import lfilter

    result = np.zeros((len(signals), size))
    for chain, matrix in flow.items():
        rows = used_rows(matrix)
        result[:, rows] += lfilter(*sampled_chain(chain, dt), signals @ matrix[rows].T, axis=0)
    return result


def _move_direct_to_host(units: list[Unit], links: list[Link]) -> None:
    """Make relays of the Direct ensembles outside any loop, unless there are no others."""
    ensembles = [unit for unit in units if unit.kind == "ensemble"]
    if all(unit.is_exact for unit in ensembles):
        return
    looped = Topology(units, links).looped
    for unit in ensembles:
        if unit.is_exact and unit not in looped:
            unit.kind = "relay"


def _require_mappable(links: list[Link], topology: Topology) -> None:
    for link in links:
        if link.problem:
            raise refusal(link.origin, link.problem)
    for unit in topology.units:
        if unit.kind == "code" and unit in topology.looped:
            raise refusal(
                unit.origin,
                "it computes in the loop; put its function on a connection from an ensemble",
            )


def _notes_on_neurons(ensembles: list[Unit]) -> list[str]:
    """Only the steady rates of a model's neurons count, and the board's fire at their own."""
    by_setting = defaultdict(list)
    for unit in ensembles:
        if isinstance(ensemble := unit.origin, nengo.Ensemble):
            for name in ("max_rates", "neuron_type", "noise"):
                if key_of(getattr(ensemble, name)) != getattr(nengo.Ensemble, name).default:
                    by_setting[name].append(ensemble)
        else:
            by_setting["added"].append(unit)
    added = [
        f"a function of {name_of(unit.origin)} takes {ADDED_NEURONS * unit.size_in} more neurons."
        for unit in by_setting.pop("added", ())
    ]
    return added + [
        f"{names_of(items)} sets {name}; the board's neurons are used instead."
        for name, items in by_setting.items()
    ]
