"""A model's state equations: dx/dt = A x + M features(x) + B v, and y = C features(x) + D v.

The host's filters make v from the chip's inputs, and the chip's outputs from y. At a coarse step,
dx/dt stands for (x[t] - x[t - 1]) / dt, and every synapse is taken as Nengo steps it.
"""

import warnings
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.signal import tf2ss
from scipy.sparse.linalg import spsolve

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.sparse import SparseEntries, used_rows
from calib.nengo_io.graph import Flow, Graph, on_columns
from calib.nengo_io.host import Host
from calib.nengo_io.links import Unit
from calib.nengo_io.origins import label_of, name_of, names_of
from calib.nengo_io.state_synapses import ADDED_LOWPASS, StateSynapses
from calib.systems.host_filters import Chain, FilterBank, FilterTerm, HostFilters, Port, Stage
from calib.systems.signals import DEFAULT_SMOOTHING
from calib.theory.series import divide


class Equations:
    """The states are the model's values, and then those that only realise a synapse.

    Parameters
    ----------
    lag : the chip's typical time constant, for values whose own is free to choose
    dt : the chip's step, if it is coarse

    Attributes
    ----------
    a, m, b, c, d : sparse matrices
    taus : (values,) in seconds
    driven : the value that each of the first columns of v drives; the others go to outputs
    """

    def __init__(
        self, graph: Graph, host: Host, synapses: StateSynapses, lag: float, dt: float | None
    ) -> None:
        self._graph = graph
        self._dt = dt
        self.notes = list(synapses.notes)
        self.taus = np.nan_to_num(synapses.taus, nan=lag)
        self.n_states = graph.n_values
        self._on_states, self._on_features, self._on_rates = (
            SparseEntries(),
            SparseEntries(),
            SparseEntries(),
        )
        stepped_taus = dt / -np.expm1(-dt / self.taus) if dt else self.taus
        values = np.arange(graph.n_values)
        self._on_states.add(values, values, sparse.diags_array(-1 / stepped_taus))
        for chain, matrix in synapses.flow.items():
            rows = used_rows(matrix)
            for tau in np.unique(self.taus[rows]):
                own = rows[self.taus[rows] == tau]
                self._add_synapse(chain, matrix[own], own, stepped_taus[own[0]])

        from_host = on_columns(graph.value_flow, host.input_columns)
        self.driven = np.unique(np.concatenate([values[:0], *map(used_rows, from_host.values())]))
        outputs, on_outputs = _split_outputs(host)
        self.c = outputs[:, : graph.n_features]
        bypass = outputs[:, graph.n_features :]
        bypassed = used_rows(bypass)
        n_inputs = len(self.driven) + len(bypassed)
        b, d = SparseEntries(), SparseEntries()
        b.add(self.driven, np.arange(n_inputs), np.diag(1 / stepped_taus[self.driven]))
        d.add(bypassed, np.arange(len(self.driven), n_inputs), np.eye(len(bypassed)))
        self.d = d.matrix(on_outputs.size_in, n_inputs)
        n = self.n_states
        self.a, self.m, self.b = self._with_rates_resolved(
            self._on_states.matrix(n, n),
            self._on_features.matrix(n, graph.n_features),
            b.matrix(n, n_inputs),
        )
        on_inputs = self._input_filters(from_host, bypass[bypassed], len(host.input_columns))
        self.host_filters = HostFilters(
            on_inputs=on_inputs,
            on_outputs=on_outputs,
            smoothing=0.0 if all(map(_is_filtered_probe, graph.sinks)) else DEFAULT_SMOOTHING,
            inputs=tuple(Port(label_of(unit.origin), unit.size_out) for unit in host.inputs),
            outputs=tuple(Port(_output_label(unit), unit.size_in) for unit in host.outputs),
            code=tuple(name_of(unit.origin) for unit in graph.code),
        )

    def _ratio(self, chain: Chain) -> tuple[Array, Array]:
        """Return the synapses as one ratio of polynomials, in s or else in (z - 1) / dt."""
        numerator: Array = np.ones(1)
        denominator: Array = np.ones(1)
        for stage in chain:
            parts = [Stage(stage.numerator, stage.denominator)]
            if delay := stage.delay:  # The Pade approximant of degrees 1 and 2.
                parts.append(Stage((1.0, -delay / 3), (1.0, 2 * delay / 3, delay**2 / 6)))
            for part in parts:
                top, bottom = _in_differences(part, self._dt) if self._dt else part[:2]
                numerator, denominator = (
                    polynomial.polymul(numerator, top),
                    polynomial.polymul(denominator, bottom),
                )
        return numerator, denominator

    def _add_synapse(self, chain: Chain, matrix: Any, rows: Array, tau: float) -> None:
        """Add (tau s + 1) H(s) / tau times `matrix`, (rows, features), to the rates of `rows`."""
        numerator, denominator = self._ratio(chain)
        if len(numerator) == len(denominator) and self._states_behind(matrix) is None:
            numerator, denominator = self._ratio((*chain, ADDED_LOWPASS))
            origins = (u.origin for u, own in self._graph.rows.items() if np.isin(own, rows).any())
            self.notes.append(
                f"a synapse into {names_of(origins)} passes a function on without a lowpass, "
                "which spikes cannot; one of "
                f"{1e3 * ADDED_LOWPASS.denominator[1]:.3g} ms was added."
            )
        reduced, rest = divide(denominator, [1, tau])
        if len(denominator) > 1 and abs(rest[0]) < 1e-6 * abs(denominator[0]):
            denominator = reduced
        else:
            numerator = polynomial.polymul(numerator, [1, tau])
        quotient, remainder = divide(numerator / tau, denominator)
        features = np.arange(self._graph.n_features)
        self._on_features.add(rows, features, quotient[0] * matrix)
        if len(quotient) > 1 and quotient[1]:
            # The filter has as many zeros as poles. The rate of a decoded value is that of its
            # state.
            self._on_rates.add(
                rows, np.arange(self._graph.n_values), quotient[1] * self._states_behind(matrix)
            )
        if len(denominator) > 1 and remainder.any():
            self._add_further_states(remainder, denominator, matrix, rows)

    def _states_behind(self, matrix: Any) -> Any:
        """Return `matrix` on the values themselves; None unless it takes only those, ungated."""
        graph = self._graph
        selection = SparseEntries()
        is_value = np.zeros(graph.n_features, bool)
        for tap in graph.taps:
            if tap.decode.is_identity and tap.ensemble not in graph.gate_of:
                selection.add(tap.columns, graph.rows[tap.ensemble], np.eye(tap.decode.size))
                is_value[tap.columns] = True
        if not is_value[matrix.indices].all():
            return None
        return matrix @ selection.matrix(graph.n_features, graph.n_values)

    def _add_further_states(
        self, numerator: Array, denominator: Array, matrix: Any, rows: Array
    ) -> None:
        """Filter either each row or each feature, whichever there are fewer of."""
        columns = np.unique(matrix.indices)
        if len(columns) < len(rows):
            before = sparse.eye_array(matrix.shape[1], format="csr")[columns]
            after = matrix[:, columns]
        else:
            before, after = matrix, sparse.eye_array(len(rows))
        size = np.abs(numerator).max()  # SciPy drops leading coefficients that are small.
        a, b, c, _ = tf2ss(numerator[::-1] / size, denominator[::-1])
        # Scaled so, the last state follows a steady input with unit gain.
        gain = abs(denominator[0] / denominator[-1]) or 1.0
        count = before.shape[0]
        further = self.n_states + np.arange(len(a) * count)
        self.n_states += len(further)
        self._on_states.add(further, further, sparse.kron(a, sparse.eye_array(count)))
        self._on_states.add(rows, further, sparse.kron(c * size / gain, after))
        self._on_features.add(further, np.arange(matrix.shape[1]), sparse.kron(b * gain, before))

    def _with_rates_resolved(self, *matrices: Any) -> list[Any]:
        """Substitute each state's equation wherever its rate drives another state."""
        on_rates = self._on_rates.matrix(self.n_states, self.n_states)
        if not on_rates.nnz:
            return list(matrices)
        identity = sparse.eye_array(self.n_states, format="csc")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inverse = sparse.csr_array(
                spsolve((identity - on_rates).tocsc(), identity).reshape(identity.shape)
            )
        if not np.isfinite(inverse.data).all():
            raise InputError("the model has a loop whose synapses pass their input on at once.")
        return [inverse @ matrix for matrix in matrices]

    def _input_filters(self, from_host: Flow, bypass: Any, size_in: int) -> FilterBank:
        """Return the bank that makes v: a column for each driven value and each bypassed output."""
        size_out = len(self.driven) + bypass.shape[0]
        terms = []
        for chain, matrix in from_host.items():
            weights = np.pad(matrix[self.driven].toarray(), ((0, bypass.shape[0]), (0, 0)))
            taus = np.pad(self.taus[self.driven], (0, bypass.shape[0]))
            for tau in np.unique(taus[weights.any(1)]).tolist():
                terms.append(
                    FilterTerm(weights * (taus == tau)[:, None], chain=chain, undone_tau=tau)
                )
        if bypass.nnz:
            padding = ((len(self.driven), 0), (0, size_in - bypass.shape[1]))
            terms.append(FilterTerm(np.pad(bypass.toarray(), padding)))
        return FilterBank(size_in, size_out, tuple(terms))


def _split_outputs(host: Host) -> tuple[Any, FilterBank]:
    """Return y as a matrix on the signals, with a row for each output and filter; and those."""
    flow = host.output_flow
    pairs = sorted(
        (row, i) for i, matrix in enumerate(flow.values()) for row in used_rows(matrix).tolist()
    )
    if not pairs:
        raise InputError("nothing in the model reaches an output.")
    rows, filters = np.array(pairs).T
    entries = SparseEntries()
    terms = []
    for i, (chain, matrix) in enumerate(flow.items()):
        own = np.flatnonzero(filters == i)
        entries.add(own, np.arange(matrix.shape[1]), matrix[rows[own]])
        placement = np.zeros((host.n_outputs, len(pairs)))
        placement[rows[own], own] = 1
        terms.append(FilterTerm(placement, chain=chain))
    return entries.matrix(len(pairs), matrix.shape[1]), FilterBank(
        len(pairs), host.n_outputs, tuple(terms)
    )


def _in_differences(stage: Stage, dt: float) -> tuple[Array, Array]:
    """Return a synapse with a held input, in powers of (z - 1) / dt."""
    numerator, denominator = stage.held(dt)
    z = polynomial.Polynomial([1, dt])
    top, bottom = (polynomial.Polynomial(x[::-1])(z).coef for x in (numerator, denominator))
    if len(stage.numerator) < len(stage.denominator):
        top = top[: len(bottom) - 1]  # What is left of the highest power is rounding.
    scale = bottom[0] if stage.denominator[0] else bottom[-1]
    return top / scale, bottom / scale


def _is_filtered_probe(sink: Unit) -> bool:
    return getattr(sink.origin, "synapse", None) is not None


def _output_label(unit: Unit) -> str:
    return label_of(unit.origin) if unit.kind == "sink" else f"input of {name_of(unit.origin)}"
