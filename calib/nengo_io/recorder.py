"""A model's side of a simulation: its inputs and its probes, at the model's own step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.nengo_io.graph import Graph, assign_columns
from calib.nengo_io.host import Host
from calib.nengo_io.links import Unit, indices
from calib.nengo_io.nodes import call_each, live_step
from calib.nengo_io.watched import is_listener, is_spike_probe


class Recorder:
    """Steps the input nodes, and keeps what the probes get. Each node is called once in a step.

    Attributes
    ----------
    n_steps : for which the inputs are known
    n_recorded : for which the probes are
    """

    def __init__(self, network: Any, graph: Graph, dt: float, seed: int) -> None:
        self._graph, self._host, self._dt = graph, Host(graph), dt
        self._rng = np.random.RandomState(seed)
        self._columns = {sink.origin: own for sink, own in assign_columns(graph.sinks).items()}
        listeners = [
            Unit("code", node.size_in, 0, node, node.output)
            for node in network.all_nodes
            if is_listener(node)
        ]
        self._steps = {x: live_step(x, dt, self._rng) for x in (*graph.sources, *listeners)}
        self._listeners = listeners
        self._inputs: list[Array] = []
        self._rows: dict[Any, list[Array]] = {probe: [] for probe in network.all_probes}
        self.n_steps = self.n_recorded = 0

    def advance(self, steps: int) -> None:
        """Sample the input nodes for so many more steps."""
        times = self._dt * (self.n_steps + 1 + np.arange(steps))
        values = [call_each(x, self._steps[x], times, None) for x in self._graph.sources]
        self._inputs.append(np.hstack([np.zeros((steps, 0)), *values]))
        self.n_steps += steps

    @property
    def inputs(self) -> Array:
        """(steps, columns) from the start."""
        self._inputs = [np.vstack(self._inputs)]
        return self._inputs[0]

    def record(self, from_chip: Array | float, spikes_of: Callable[[Any], Array]) -> None:
        """Keep the new steps of a run that began at the start.

        Parameters
        ----------
        from_chip : (steps, columns), the part of the outputs that the chip made
        spikes_of : returns an ensemble's spike counts, (steps, neurons)
        """
        outputs = self._host.bypass(self.inputs, self._dt) + from_chip
        new = np.arange(self.n_recorded, self.n_steps)
        for probe, rows in self._rows.items():
            kept = new[is_sampled(new, self._dt, probe.sample_every)]
            if is_spike_probe(probe):
                counts = spikes_of(probe.obj.ensemble)
                rates = counts[:, indices(counts.shape[1], probe.slice)] / self._dt
                if probe.synapse is not None:
                    rates = probe.synapse.filt(np.pad(rates, ((1, 0), (0, 0))), self._dt, y0=0)
                rows.append(rates[kept])
            else:
                rows.append(outputs[np.ix_(kept, self._columns[probe])])
        self.n_recorded = self.n_steps
        for unit in self._listeners:
            given = outputs[np.ix_(new, self._columns[unit.origin])] if unit.size_in else None
            call_each(unit, self._steps[unit], self._dt * (new + 1), given)

    def drop_unrecorded(self) -> None:
        """Forget the inputs of steps that have no samples."""
        if self.n_steps > self.n_recorded:
            self._inputs, self.n_steps = [self.inputs[: self.n_recorded]], self.n_recorded

    def data_of(self, probe: Any) -> Array:
        """Return a probe's samples so far, which cannot be written to."""
        rows = self._rows[probe]
        if len(rows) != 1:
            rows[:] = [np.vstack([np.zeros((0, probe.size_in)), *rows])]
        rows[0].setflags(write=False)
        return rows[0]

    def clear(self) -> None:
        """Forget the samples so far."""
        for rows in self._rows.values():
            rows.clear()


def is_sampled(steps: Array, dt: float, sample_every: float | None) -> Array:
    """Return True for those steps, counted from 0, at whose end Nengo samples a probe."""
    return (steps + 1) % (1 if sample_every is None else sample_every / dt) < 1
