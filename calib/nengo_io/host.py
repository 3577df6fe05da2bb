"""What stays on the host: the filters at the chip's edge, and nodes that run Python code.

A code node between two ensembles needs what the chip made of the first. So the chip is run once for
each such node in a row, and each run gets the nodes' outputs from the one before.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array
from calib.base.sparse import used_rows
from calib.nengo_io.graph import Flow, Graph, apply_flow, on_columns, stacked
from calib.nengo_io.links import Unit
from calib.nengo_io.nodes import run_code
from calib.nengo_io.topology import Topology

# Takes the chip's inputs, (steps, columns), and returns its outputs.
Chip = Callable[[Array], Array]


class Host:
    """The model but for its ensembles.

    Attributes
    ----------
    inputs : the sources, and the code nodes that feed ensembles; these are the chip's inputs
    outputs : the sinks and code nodes whose input the chip gives, in part or whole
    input_columns : the signals of `inputs`
    output_flow : into `outputs`, from features and sources
    passes : the runs of the chip that one run of the model takes
    made_by_chip : (sinks' columns,) False for those that depend on no ensemble
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        feeding = _used_columns(graph.value_flow, graph.n_signals)
        self.inputs = [
            *graph.sources,
            *(u for u in graph.code if feeding[graph.host_columns[u]].any()),
        ]
        self.input_columns = self._columns_of(self.inputs)
        self._n_sources = sum(unit.size_out for unit in graph.sources)
        self._first_code = graph.n_features + self._n_sources

        def is_output(unit: Unit) -> bool:
            used = _used_columns(graph.into[unit], graph.n_signals)
            without_code = unit.kind == "sink" and not used[self._first_code :].any()
            return bool(without_code or used[: graph.n_features].any())

        self.outputs = list(filter(is_output, [*graph.sinks, *graph.code]))
        sizes = [unit.size_in for unit in self.outputs]
        self.n_outputs = sum(sizes)
        self._output_rows = dict(
            zip(self.outputs, np.split(np.arange(sum(sizes)), np.cumsum(sizes)))
        )
        whole = stacked([graph.into[unit] for unit in self.outputs], sizes, graph.n_signals)
        self.output_flow = on_columns(whole, slice(self._first_code))
        self._passes_before = _passes_before(graph.topology)
        self.passes = max((self._passes_before[sink] for sink in graph.sinks), default=0)

        late_code = self._columns_of([unit for unit in graph.code if self._passes_before[unit]])
        self._sink_flow = stacked(
            [graph.into[sink] for sink in graph.sinks],
            [sink.size_in for sink in graph.sinks],
            graph.n_signals,
        )
        from_chip = on_columns(
            self._sink_flow, np.concatenate([np.arange(graph.n_features), late_code])
        )
        self.made_by_chip = np.zeros(sum(sink.size_in for sink in graph.sinks), bool)
        for matrix in from_chip.values():
            self.made_by_chip[used_rows(matrix)] = True

    def _columns_of(self, units: list[Unit]) -> Array:
        return np.concatenate([np.zeros(0, int), *(self._graph.host_columns[u] for u in units)])

    def run(self, chip: Chip, sources: Array, dt: float) -> Array:
        """Return the model's outputs for the sources' values, (steps, columns)."""
        signals, from_chip = self._run(chip, sources, dt, self.passes)
        return np.hstack([self._value(sink, signals, from_chip, dt) for sink in self._graph.sinks])

    def chip_inputs(self, chip: Chip, sources: Array, dt: float) -> Array:
        """Return what the chip gets in its last run."""
        passes = max((self._passes_before[unit] for unit in self.inputs), default=0)
        return self._run(chip, sources, dt, passes)[0][
            :, self.input_columns - self._graph.n_features
        ]

    def bypass(self, sources: Array, dt: float) -> Array:
        """Return the part of the outputs that comes from the inputs, without passing the chip."""
        signals, _ = self._run(lambda inputs: inputs, sources, dt, 0)
        flow = on_columns(self._sink_flow, slice(self._graph.n_features, None))
        return apply_flow(flow, len(self.made_by_chip), signals, dt)

    def _run(self, chip: Chip, sources: Array, dt: float, passes: int) -> tuple[Array, Array]:
        """Return the host's signals, and the chip's outputs, after so many runs of the chip."""
        graph = self._graph
        signals = np.zeros((len(sources), graph.n_signals - graph.n_features))
        signals[:, : self._n_sources] = sources
        from_chip = np.zeros((len(sources), self.n_outputs))
        for done in range(passes + 1):
            if done:
                from_chip = chip(signals[:, self.input_columns - graph.n_features])
            for number, unit in enumerate(graph.code):
                if self._passes_before[unit] == done:
                    inputs = self._value(unit, signals, from_chip, dt)
                    outputs = run_code(unit, inputs, dt, np.random.RandomState(number))
                    signals[:, graph.host_columns[unit] - graph.n_features] = outputs
        return signals, from_chip

    def _value(self, unit: Unit, signals: Array, from_chip: Array, dt: float) -> Array:
        """Return the input of a sink or a code node."""
        graph = self._graph
        first = self._first_code if unit in self._output_rows else graph.n_features
        flow = on_columns(graph.into[unit], slice(first, None))
        value = apply_flow(flow, unit.size_in, signals[:, first - graph.n_features :], dt)
        return value + from_chip[:, self._output_rows[unit]] if unit in self._output_rows else value


def _used_columns(flow: Flow, n_signals: int) -> Array:
    used = np.zeros(n_signals, bool)
    for matrix in flow.values():
        used[matrix.indices] = True
    return used


def _passes_before(topology: Topology) -> dict[Unit, int]:
    """Return the runs of the chip after which the host knows each unit's value."""
    known: dict[Unit, int] = defaultdict(int)
    given: dict[Unit, int] = defaultdict(
        int
    )  # After which the chip can be given all that it needs.
    for group in topology.components:
        feeders = [link.pre for unit in group for link in topology.incoming[unit]]
        needed = max((given[unit] for unit in feeders), default=0)
        ready = max((known[unit] for unit in feeders), default=0)
        if any(unit.kind == "ensemble" for unit in group):
            ready = max(ready, needed + 1)
        for unit in group:
            known[unit] = ready
            given[unit] = ready if unit.kind == "code" else needed
    return known
