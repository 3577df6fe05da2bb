"""Stepping a model's ensembles as Nengo does, but without spike noise, for scoring a chip."""

from typing import Any

import numpy as np
from scipy import sparse

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.sparse import quick_matrix, used_rows
from calib.nengo_io.features import Features
from calib.nengo_io.graph import Graph, apply_flow, on_columns
from calib.nengo_io.host import Host
from calib.nengo_io.origins import refusal
from calib.systems.host_filters import sampled_chain


class Reference:
    """The ensembles of a model, with the synapses that it names."""

    def __init__(self, graph: Graph, host: Host, features: Features) -> None:
        self._graph = graph
        self._host = host
        self._features = features
        self._fed_back = on_columns(graph.value_flow, slice(graph.n_features))
        self._from_host = on_columns(graph.value_flow, host.input_columns)
        self._unfiltered = self._fed_back.pop((), None)
        self._depth = self._unfiltered_depth()

    def _unfiltered_depth(self) -> int:
        """Return how many connections without a synapse follow each other."""
        if self._unfiltered is None:
            return 0
        graph = self._graph
        gate_of = graph.gate_of
        changed = np.ones(graph.n_features)
        for depth in range(len(graph.ensembles) + 1):
            reached = abs(self._unfiltered) @ changed > 0
            if not reached.any():
                return depth
            for tap in graph.taps:
                gate = gate_of.get(tap.ensemble)
                is_reached = reached[graph.rows[tap.ensemble]].any() or (
                    gate is not None and reached[gate]
                )
                changed[tap.columns] = is_reached
        looped = next(
            unit for unit in graph.ensembles if reached[graph.rows[unit]].any() or unit in gate_of
        )
        raise refusal(looped.origin, "it is in a loop that has no synapse")

    def _state_space(self, dt: float) -> tuple[Any, Any, Any]:
        """Return the sparse A, B and C of all synapses between ensembles."""
        graph = self._graph
        blocks = [
            (
                sparse.csr_array((0, 0)),
                sparse.csr_array((0, graph.n_features)),
                sparse.csr_array((graph.n_values, 0)),
            )
        ]
        for chain, matrix in self._fed_back.items():
            numerator, denominator = sampled_chain(chain, dt)
            order = max(len(numerator), len(denominator)) - 1
            numerator, denominator = (
                np.pad(x, (0, order + 1 - len(x))) for x in (numerator, denominator)
            )
            a = sparse.eye_array(order, k=1, format="lil")
            a[:, [0]] = -denominator[1:, None]
            rows = used_rows(matrix)
            to_values = sparse.eye_array(graph.n_values, format="csc")[:, rows]
            blocks.append(
                (
                    sparse.kron(a, sparse.eye_array(len(rows))),
                    sparse.kron(numerator[1:, None], matrix[rows]),
                    sparse.kron(np.eye(1, order), to_values),
                )
            )
        a_blocks, b_blocks, c_blocks = zip(*blocks)
        parts = sparse.block_diag(a_blocks), sparse.vstack(b_blocks), sparse.hstack(c_blocks)
        a, b, c = (quick_matrix(sparse.csr_array(part)) for part in parts)
        return a, b, c

    def run(self, inputs: Array, dt: float, offsets: Array | None = None) -> tuple[Array, Array]:
        """Return the values and the features, each with a row for each step of the chip's `inputs`.

        `offsets`, (steps, values), are added to the values.
        """
        values = apply_flow(self._from_host, self._graph.n_values, inputs, dt)
        if offsets is not None:
            values += offsets
        if not self._fed_back and self._unfiltered is None:
            return values, self._features(values)
        a, b, c = self._state_space(dt)
        unfiltered = None if self._unfiltered is None else quick_matrix(self._unfiltered)
        features = np.empty((len(inputs), self._graph.n_features))
        state = np.zeros(a.shape[0])
        with np.errstate(all="ignore"):  # Only a loop of Direct ensembles can run away.
            for step in range(len(inputs)):
                filtered = now = values[step] + c @ state
                decoded = self._features(now[None])[0]
                for _ in range(self._depth):
                    now = filtered + unfiltered @ decoded
                    decoded = self._features(now[None])[0]
                values[step] = now
                features[step] = decoded
                state = a @ state + b @ decoded
        if not np.isfinite(values).all():
            raise InputError("the model grows without bound on its task, so no chip can follow it.")
        return values, features

    def outputs(self, inputs: Array, features: Array, dt: float) -> Array:
        """Return what a perfect chip gives the host."""
        host = self._host
        n_sources = sum(unit.size_out for unit in self._graph.sources)
        return apply_flow(
            host.output_flow, host.n_outputs, np.hstack([features, inputs[:, :n_sources]]), dt
        )
