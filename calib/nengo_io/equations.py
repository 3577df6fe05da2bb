"""From a Nengo graph to state equations.

Each dimension of an ensemble gets one time constant, and obeys tau dx/dt + x = the sum over its
paths of (tau s + 1) H(s) times what the path carries. Where H is that lowpass, the factor is 1. For
a path from an input, the host applies it. For a path from an ensemble, it is realised by further
states, which neurons hold too.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.signal import tf2ss

from calib.base.arrays import Array
from calib.base.errors import InputError, error_summary
from calib.nengo_io.graph import Graph, Path, name_of
from calib.systems.base import MAX_STATES
from calib.systems.host_filters import FilterBank, FilterTerm, HostFilters
from calib.systems.signals import DEFAULT_SMOOTHING
from calib.theory.series import divide

# Nengo's default, for a connection between ensembles that has no synapse.
_DEFAULT_TAU = 0.005


class _Term(NamedTuple):
    """Adds weights @ function(states[columns]) to one row; with no function, the states."""

    row: int
    weights: Array
    columns: Array
    function: Callable | None = None


class _InputTerm(NamedTuple):
    """A weighted sum of the model's inputs, through numerator(s) / denominator(s)."""

    weights: Array
    numerator: Array
    denominator: Array


def _sum_of_terms(terms: list[_Term], n_rows: int, n_states: int) -> Callable[[Array], Array]:
    """Return a function from (points, states) to (points, rows)."""
    linear = np.zeros((n_rows, n_states))
    # Each function is called once for each set of columns, however many rows use it.
    calls: dict[tuple, Array] = {}
    for row, weights, columns, function in terms:
        if function is None:
            np.add.at(linear[row], columns, weights)
        else:
            matrix = calls.setdefault((function, tuple(columns)), np.zeros((n_rows, len(weights))))
            matrix[row] += weights

    def evaluate(states: Array) -> Array:
        total = states @ linear.T
        for (function, columns), matrix in calls.items():
            try:
                values = np.array([np.ravel(function(x)) for x in states[:, columns]], float)
            except (Exception, SystemExit) as error:
                name = getattr(function, "__name__", "a function")
                raise InputError(f"{name} failed: {error_summary(error)}") from error
            total += values.reshape(len(states), -1) @ matrix.T
        return total

    return evaluate


class Equations:
    """dx/dt = dynamics(x) + b v and y = output(x) + feedthrough v.

    The host's filters make v from the model's inputs, and the probes' values from y.

    Parameters
    ----------
    lag : the chip's typical time constant, for dimensions whose own is free to choose

    Attributes
    ----------
    columns, inputs : each ensemble's states, and each input node's columns
    taus : each state's time constant; infinite for one that only realises a synapse
    """

    def __init__(self, graph: Graph, lag: float) -> None:
        self._graph = graph
        self.notes = list(graph.notes)
        self.columns = _assign_columns(graph.ensembles)
        self.inputs = _assign_columns(graph.inputs)
        self._n_inputs = sum(map(len, self.inputs.values()))
        self.taus = [lag] * sum(map(len, self.columns.values()))
        if len(self.taus) > MAX_STATES:
            raise InputError(
                f"the model has {len(self.taus)} dimensions; the limit is {MAX_STATES}."
            )
        self._state_terms: list[_Term] = []
        self._output_terms: list[_Term] = []
        # By where they go: ("state", index) or ("output", index).
        self._input_terms: dict[tuple[str, int], list[_InputTerm]] = defaultdict(list)
        for ensemble, columns in self.columns.items():
            for row, state in enumerate(columns.tolist()):
                self._add_dimension(ensemble, row, state)
        on_outputs = self._add_probes()

        n_states = len(self.taus)
        n_outputs = on_outputs.size_in
        self.dynamics = _sum_of_terms(self._state_terms, n_states, n_states)
        self.output = _sum_of_terms(self._output_terms, n_outputs, n_states)
        self.b = np.zeros((n_states, len(self._input_terms)))
        self.feedthrough = np.zeros((n_outputs, len(self._input_terms)))
        for column, (destination, index) in enumerate(self._input_terms):
            if destination == "state":
                self.b[index, column] = 1 / self.taus[index]
            else:
                self.feedthrough[index, column] = 1
        all_filtered = all(probe.synapse is not None for probe in graph.probes)
        smoothing = 0.0 if all_filtered else DEFAULT_SMOOTHING
        self.host_filters = HostFilters(self._input_filters(), on_outputs, smoothing)

    def _input_filters(self) -> FilterBank:
        """Return the bank that makes one column of v for each place that inputs go to."""
        size = len(self._input_terms)
        terms = tuple(
            FilterTerm(np.outer(unit_vector, term.weights), term.numerator, term.denominator)
            for unit_vector, parts in zip(np.eye(size), self._input_terms.values())
            for term in parts
        )
        return FilterBank(self._n_inputs, size, terms)

    def _input_term(self, path: Path, row: int, numerator: Array, denominator: Array) -> _InputTerm:
        weights = np.zeros(self._n_inputs)
        np.add.at(weights, self.inputs[path.source][path.picked], path.matrix[row])
        return _InputTerm(weights, numerator, denominator)

    def _decoded_term(self, target: int, path: Path, row: int, gain: float) -> _Term:
        columns = self.columns[path.source][path.picked]
        return _Term(target, gain * path.matrix[row], columns, path.function)

    def _choose_tau(self, ensemble: object, paths: list[Path], default: float) -> float:
        decoded = [path for path in paths if path.source in self.columns]
        if not decoded:
            return default
        # A recurrent path is the most sensitive, so it is the one to need no further state.
        recurrent = [path for path in decoded if path.source is ensemble]
        return max(_time_constants(recurrent) or _time_constants(decoded), default=_DEFAULT_TAU)

    def _add_dimension(self, ensemble: object, row: int, state: int) -> None:
        paths = [path for path in self._graph.paths[ensemble] if path.matrix[row].any()]
        tau = self.taus[state] = self._choose_tau(ensemble, paths, self.taus[state])
        self._state_terms.append(_Term(state, np.array([-1 / tau]), np.array([state])))
        for path in paths:
            numerator, denominator = _times_lowpass(path, tau)
            if path.source not in self.columns:
                term = self._input_term(path, row, numerator, denominator)
                self._input_terms["state", state].append(term)
                continue
            if len(numerator) > len(denominator):
                numerator = path.numerator
                self.notes.append(
                    f"{path.label} reaches {name_of(ensemble)} with no lowpass, "
                    f"which spikes cannot; one of {1e3 * tau:.3g} ms was added."
                )
            self._add_filtered(state, path, row, numerator, denominator)

    def _add_filtered(
        self, state: int, path: Path, row: int, numerator: Array, denominator: Array
    ) -> None:
        """Add a decoded path through a proper filter, with further states for its poles."""
        tau = self.taus[state]
        quotient, remainder = divide(numerator, denominator)
        self._state_terms.append(self._decoded_term(state, path, row, quotient[0] / tau))
        if len(denominator) == 1 or not remainder.any():
            return
        size = np.abs(remainder).max()
        a, b, c, _ = tf2ss(remainder[::-1] / size, denominator[::-1])
        hidden = len(self.taus) + np.arange(len(a))
        self.taus += [np.inf] * len(a)
        self._state_terms += [_Term(int(i), weights, hidden) for i, weights in zip(hidden, a)]
        self._state_terms.append(_Term(state, c[0] * size / tau, hidden))
        self._state_terms.append(self._decoded_term(int(hidden[0]), path, row, b[0, 0]))

    def _add_probes(self) -> FilterBank:
        """The chip gives one output for each row of a probe and each filter on the way to it."""
        outputs: dict[tuple, int] = {}
        probe_rows = _assign_columns(self._graph.probes)
        for probe, rows in probe_rows.items():
            for path in self._graph.paths[probe]:
                for row in np.flatnonzero(path.matrix.any(1)).tolist():
                    key = (int(rows[row]), tuple(path.numerator), tuple(path.denominator))
                    output = outputs.setdefault(key, len(outputs))
                    if path.source in self.columns:
                        self._output_terms.append(self._decoded_term(output, path, row, 1))
                    else:
                        unfiltered = self._input_term(path, row, np.ones(1), np.ones(1))
                        self._input_terms["output", output].append(unfiltered)
        if not outputs:
            raise InputError("nothing in the model reaches a probe.")
        size = sum(map(len, probe_rows.values()))
        matrices: dict[tuple, Array] = defaultdict(lambda: np.zeros((size, len(outputs))))
        for (row, numerator, denominator), output in outputs.items():
            matrices[numerator, denominator][row, output] = 1
        terms = tuple(
            FilterTerm(matrix, np.array(numerator), np.array(denominator))
            for (numerator, denominator), matrix in matrices.items()
        )
        return FilterBank(len(outputs), size, terms)


def _assign_columns(items: list) -> dict:
    """Give each object its run of columns."""
    sizes = [item.size_in if not item.size_out else item.size_out for item in items]
    return {
        item: start + np.arange(size)
        for item, start, size in zip(items, np.cumsum([0, *sizes]), sizes)
    }


def _time_constants(paths: list[Path]) -> list[float]:
    """Return the time constants of the real, stable poles on these paths."""
    roots = [root for path in paths for root in polynomial.polyroots(path.denominator)]
    return [
        float(f"{-1 / root.real:.7g}")
        for root in roots
        if root.real < 0 and abs(root.imag) < -1e-6 * root.real
    ]


def _times_lowpass(path: Path, tau: float) -> tuple[Array, Array]:
    """Return (tau s + 1) H(s), with the factor cancelled if H has it."""
    quotient, remainder = divide(path.denominator, [1, tau])
    if len(path.denominator) > 1 and abs(remainder[0]) < 1e-6 * np.abs(path.denominator[0]):
        return path.numerator, quotient
    return polynomial.polymul(path.numerator, [1, tau]), path.denominator
