"""From a Nengo graph to state equations.

Each dimension of an ensemble gets one time constant, and obeys tau dx/dt + x = the sum over its
paths of (tau s + 1) H(s) times what the path carries. Where H is that lowpass, the factor is 1. For
a path from an input, the host applies it. For a path from an ensemble, it is realised by further
states, which neurons hold too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial
from scipy.signal import tf2ss

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.nengo_io.graph import Graph, Path, name_of
from calib.systems.base import MAX_STATES
from calib.systems.host_filters import Bank, Ports, Term
from calib.theory.series import divide

# Nengo's default, for a connection between ensembles that has no synapse.
_SHORTEST = 0.005


@dataclass(eq=False)
class _Sum:
    """Rows that are sums of states, and of functions of them: (row, weights, columns, function)."""

    entries: list[tuple[int, Array, Array, Callable | None]] = field(default_factory=list)

    def compiled(self, rows: int, size: int) -> Callable[[Array], Array]:
        linear = np.zeros((rows, size))
        calls: dict[tuple, Array] = {}
        for row, weights, columns, function in self.entries:
            if function is None:
                np.add.at(linear[row], columns, weights)
            else:
                calls.setdefault((function, tuple(columns)), np.zeros((rows, len(weights))))[
                    row
                ] += weights

        def evaluate(states: Array) -> Array:
            total = states @ linear.T
            for (function, columns), matrix in calls.items():
                try:
                    values = np.array([np.hstack([function(x)]) for x in states[:, columns]], float)
                except (Exception, SystemExit) as error:
                    name = getattr(function, "__name__", "a function")
                    raise InputError(f"{name} failed: {type(error).__name__}: {error}") from error
                total += values.reshape(len(states), -1) @ matrix.T
            return total

        return evaluate


class Equations:
    """dx/dt = drift(x) + b v and y = readout(x) + through v, where v and y pass the `ports`.

    Parameters
    ----------
    lag : the chip's typical time constant, for dimensions whose own is free to choose
    """

    def __init__(self, graph: Graph, lag: float) -> None:
        self._graph, self.notes = graph, list(graph.notes)
        self.columns = _places(graph.ensembles)
        self.inputs = _places(graph.inputs)
        self._n_inputs = sum(map(len, self.inputs.values()))
        self.taus = [lag] * sum(map(len, self.columns.values()))
        self._drift, self._readout = _Sum(), _Sum()
        self._fed: dict[tuple[str, int], list[tuple[Array, Array, Array]]] = {}
        if len(self.taus) > MAX_STATES:
            raise InputError(
                f"the model has {len(self.taus)} dimensions; the limit is {MAX_STATES}."
            )
        for ensemble, columns in self.columns.items():
            for row, state in enumerate(columns.tolist()):
                self._add_dimension(ensemble, row, state)
        after = self._add_probes()
        size = len(self.taus)
        self.drift, self.readout = (
            self._drift.compiled(size, size),
            self._readout.compiled(after.size_in, size),
        )
        self.b, self.through = (
            np.zeros((size, len(self._fed))),
            np.zeros((after.size_in, len(self._fed))),
        )
        terms = []
        for j, ((kind, row), parts) in enumerate(self._fed.items()):
            (self.b if kind == "state" else self.through)[row, j] = (
                1 / self.taus[row] if kind == "state" else 1
            )
            terms += [
                Term(np.outer(np.eye(len(self._fed))[j], weights), *ratio)
                for weights, *ratio in parts
            ]
        smoothing = 0.0 if all(probe.synapse is not None for probe in graph.probes) else 0.01
        self.ports = Ports(Bank(self._n_inputs, len(self._fed), tuple(terms)), after, smoothing)

    def _feed(self, key: tuple[str, int], path: Path, row: int, top: Array, bottom: Array) -> None:
        weights = np.zeros(self._n_inputs)
        np.add.at(weights, self.inputs[path.source][path.picked], path.matrix[row])
        self._fed.setdefault(key, []).append((weights, top, bottom))

    def _carry(self, total: _Sum, target: int, path: Path, row: int, gain: float) -> None:
        columns = self.columns[path.source][path.picked]
        total.entries.append((target, gain * path.matrix[row], columns, path.function))

    def _add_dimension(self, ensemble: object, row: int, state: int) -> None:
        paths = [path for path in self._graph.paths[ensemble] if path.matrix[row].any()]
        neural = [path for path in paths if path.source in self.columns]
        # A recurrent path is the most sensitive, so it is the one to need no further state.
        own = [path for path in neural if path.source is ensemble]
        choices = _time_constants(own) or _time_constants(neural) or [_SHORTEST] * bool(neural)
        tau = self.taus[state] = max(choices, default=self.taus[state])
        self._drift.entries.append((state, np.array([-1 / tau]), np.array([state]), None))
        for path in paths:
            top, bottom = _times_lowpass(path, tau)
            if path.source not in self.columns:
                self._feed(("state", state), path, row, top, bottom)
                continue
            if len(top) > len(bottom):
                top = path.numerator
                self.notes.append(
                    f"{path.label} reaches {name_of(ensemble)} with no lowpass, which spikes "
                    f"cannot; "
                    f"one of {1e3 * tau:.3g} ms was added."
                )
            self._add_filtered(state, path, row, top, bottom)

    def _add_filtered(self, state: int, path: Path, row: int, top: Array, bottom: Array) -> None:
        whole, rest = divide(top, bottom)
        self._carry(self._drift, state, path, row, whole[0] / self.taus[state])
        if len(bottom) == 1 or not rest.any():
            return
        size = np.abs(rest).max()
        a, b, c, _ = tf2ss(rest[::-1] / size, bottom[::-1])
        hidden = len(self.taus) + np.arange(len(a))
        self.taus += [np.inf] * len(a)
        self._drift.entries += [
            (int(target), weights, hidden, None) for target, weights in zip(hidden, a)
        ]
        self._drift.entries.append((state, c[0] * size / self.taus[state], hidden, None))
        self._carry(self._drift, int(hidden[0]), path, row, b[0, 0])

    def _add_probes(self) -> Bank:
        """The chip gives one output for each row of a probe and each filter on the way to it."""
        outputs: dict[tuple, int] = {}
        places = _places(self._graph.probes)
        for probe, rows in places.items():
            for path in self._graph.paths[probe]:
                for row in np.flatnonzero(path.matrix.any(1)).tolist():
                    key = (int(rows[row]), tuple(path.numerator), tuple(path.denominator))
                    output = outputs.setdefault(key, len(outputs))
                    if path.source in self.columns:
                        self._carry(self._readout, output, path, row, 1)
                    else:
                        self._feed(("output", output), path, row, np.ones(1), np.ones(1))
        if not outputs:
            raise InputError("nothing in the model reaches a probe.")
        size = sum(map(len, places.values()))
        matrices: dict[tuple, Array] = {}
        for (row, *ratio), output in outputs.items():
            matrices.setdefault(tuple(ratio), np.zeros((size, len(outputs))))[row, output] = 1
        return Bank(
            len(outputs),
            size,
            tuple(Term(m, *map(np.array, ratio)) for ratio, m in matrices.items()),
        )


def _places(items: list) -> dict:
    """Give each object its run of columns."""
    sizes = [item.size_in if not item.size_out else item.size_out for item in items]
    return {
        item: start + np.arange(size)
        for item, start, size in zip(items, np.cumsum([0, *sizes]), sizes)
    }


def _time_constants(paths: list[Path]) -> list[float]:
    roots = [root for path in paths for root in polynomial.polyroots(path.denominator)]
    return [
        float(f"{-1 / root.real:.7g}")
        for root in roots
        if root.real < 0 and abs(root.imag) < -1e-6 * root.real
    ]


def _times_lowpass(path: Path, tau: float) -> tuple[Array, Array]:
    """Return (tau s + 1) H(s), with the factor cancelled if H has it."""
    rest, remainder = divide(path.denominator, [1, tau])
    if len(path.denominator) > 1 and abs(remainder[0]) < 1e-6 * np.abs(path.denominator[0]):
        return path.numerator, rest
    return polynomial.polymul(path.numerator, [1, tau]), path.denominator
