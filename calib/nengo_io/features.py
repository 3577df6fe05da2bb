"""Everything that a model's ensembles decode, as one function of its values."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from calib.base.sparse import SparseEntries
from calib.nengo_io.decoding import GRID
from calib.nengo_io.graph import Graph, Tap
from calib.nengo_io.ideal_ensemble import GATE_LEVELS, LENGTHS

# Slopes are taken over this share of the range, which spans a few points of a tabulated function.
_SHIFT = 0.01


class _Curves(NamedTuple):
    """Curves on one grid. A use has the curve's row, and the places that it reads and writes."""

    grid: Array
    rows: Array
    uses: Array
    radii: Array

    @classmethod
    def of(cls, grid: Array, uses: list[tuple[Array, int, int, int, float]]) -> "_Curves":
        """Each use is a curve, its first value, its first feature, their count, and a radius."""
        numbers: dict[bytes, int] = {}
        places = [(numbers.setdefault(use[0].tobytes(), len(numbers)), *use[1:4]) for use in uses]
        return cls(
            grid=grid,
            rows=np.array([np.frombuffer(curve) for curve in numbers]).reshape(-1, len(grid)),
            uses=np.array(places, np.int64).reshape(-1, 4),
            radii=np.array([use[4] for use in uses], float),
        )


@inlined
def _interpolate(grid: Array, curve: Array, x: float) -> float:
    above = min(max(int(np.searchsorted(grid, x)), 1), len(grid) - 1)
    share = min(max((x - grid[above - 1]) / (grid[above] - grid[above - 1]), 0.0), 1.0)
    return curve[above - 1] + share * (curve[above] - curve[above - 1])


@compiled
def _decode(values: Array, tables: _Curves, saturations: _Curves, features: Array) -> None:
    for p in range(len(values)):
        for k in range(len(tables.uses)):
            row, value, feature, _ = tables.uses[k]
            x = values[p, value] / tables.radii[k]
            features[p, feature] = _interpolate(tables.grid, tables.rows[row], x)
        for k in range(len(saturations.uses)):
            row, value, feature, count = saturations.uses[k]
            square = 0.0
            for j in range(count):
                square += values[p, value + j] ** 2
            length = max(np.sqrt(square) / saturations.radii[k], 1.0)
            factor = _interpolate(saturations.grid, saturations.rows[row], length) / length
            for j in range(count):
                features[p, feature + j] = factor * values[p, value + j]


@compiled
def _gate(values: Array, gates: _Curves, features: Array) -> None:
    for p in range(len(values)):
        for k in range(len(gates.uses)):
            row, value, feature, count = gates.uses[k]
            features[p, feature : feature + count] *= _interpolate(
                gates.grid, gates.rows[row], values[p, value]
            )


class Features:
    """Maps values, (points, dimensions + gates), to features, (points, features).

    It is called for every step of a simulation. So all that can be tabulated is compiled, and only
    functions of several dimensions go back to Python.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        tables, saturations, gates = [], [], []
        in_python = defaultdict(list)
        for tap in graph.taps:
            decode, unit = tap.decode, tap.ensemble
            first_value, first_feature = graph.rows[unit][0], tap.columns[0]
            if decode.table is not None:
                for column, curve in zip(tap.columns, decode.table.T):
                    tables.append((curve, first_value, column, 1, unit.origin.radius))
            elif decode.saturation is not None:
                saturations.append(
                    (decode.saturation, first_value, first_feature, decode.size, unit.origin.radius)
                )
            else:
                in_python[decode].append(tap)
            if unit in graph.gate_of:
                openness = graph.decodings.ideal(unit.origin).openness
                gates.append((openness, graph.gate_of[unit], first_feature, decode.size, 1.0))
        self._tables = _Curves.of(GRID, tables)
        self._saturations = _Curves.of(LENGTHS, saturations)
        self._gates = _Curves.of(GATE_LEVELS, gates)
        self._in_python = [
            (
                decode.function,
                np.array([graph.rows[tap.ensemble] for tap in taps]),
                np.concatenate([tap.columns for tap in taps]),
            )
            for decode, taps in in_python.items()
        ]

    def __call__(self, values: Array) -> Array:
        values = np.ascontiguousarray(values, float)
        features = np.empty((len(values), self._graph.n_features))
        _decode(values, self._tables, self._saturations, features)
        for function, rows, columns in self._in_python:
            stacked_values = values[:, rows].reshape(-1, rows.shape[1])
            features[:, columns] = function(stacked_values).reshape(len(values), -1)
        if self._graph.gates:
            _gate(values, self._gates, features)
        return features

    def slopes(self, point: Array, ranges: Array) -> Any:
        """Return the sparse (features, values) of derivatives at one point, with gates held."""
        graph = self._graph
        # A feature depends on one ensemble only, so all ensembles can be moved at once.
        widest = max(unit.size_in for unit in graph.ensembles)
        shifts = np.zeros((widest, graph.n_values))
        for rows in graph.rows.values():
            shifts[np.arange(len(rows)), rows] = _SHIFT * ranges[rows]
        changes = self(point + shifts) - self(point - shifts)
        return self._by_tap(
            lambda tap, rows: changes[: len(rows), tap.columns].T / (2 * _SHIFT * ranges[rows])
        )

    def mean_slopes(self, values: Array) -> Any:
        """Return the sparse (features, values) of the best linear fit over many points."""
        features = self(values)
        centred = values - values.mean(0)
        return self._by_tap(
            lambda tap, rows: np.linalg.lstsq(centred[:, rows], features[:, tap.columns])[0].T
        )

    def _by_tap(self, block: Callable[[Tap, Array], Array]) -> Any:
        graph = self._graph
        entries = SparseEntries()
        for tap in graph.taps:
            rows = graph.rows[tap.ensemble]
            entries.add(tap.columns, rows, block(tap, rows))
        return entries.matrix(graph.n_features, graph.n_values)
