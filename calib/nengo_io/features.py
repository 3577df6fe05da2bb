"""Everything that a model's ensembles decode, as one function of its values."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.sparse import SparseEntries
from calib.nengo_io.graph import Graph, Tap
from calib.nengo_io.ideal_ensemble import IdealEnsemble

# Slopes are taken over this share of the range, which spans a few points of a tabulated function.
_SHIFT = 0.01


class Features:
    """Maps values, (points, dimensions + gates), to features, (points, features).

    Like ensembles are computed in one call, so the cost of a step hardly grows with their number.
    """

    def __init__(self, graph: Graph) -> None:
        self._size = graph.n_features
        self._graph = graph
        by_decode = defaultdict(list)
        taps_of = defaultdict(list)
        for tap in graph.taps:
            by_decode[tap.decode].append(tap)
            taps_of[tap.ensemble].append(tap)
        self._groups = [
            (
                decode.function,
                np.array([graph.rows[tap.ensemble] for tap in taps]),
                np.concatenate([tap.columns for tap in taps]),
            )
            for decode, taps in by_decode.items()
        ]
        # For each kind of gated ensemble: its features, and the value that gates each of them.
        gated: dict[IdealEnsemble, list[tuple[int, int]]] = defaultdict(list)
        for row, gate in enumerate(graph.gates, graph.n_dimensions):
            for unit in gate.ensembles:
                columns = (column for tap in taps_of[unit] for column in tap.columns)
                gated[graph.decodings.ideal(unit.origin)] += [(column, row) for column in columns]
        self._gated: list[tuple] = [
            (ideal.openness, *np.array(pairs).T) for ideal, pairs in gated.items() if pairs
        ]

    def __call__(self, values: Array) -> Array:
        features = np.empty((len(values), self._size))
        for function, rows, columns in self._groups:
            stacked_values = values[:, rows].reshape(-1, rows.shape[1])
            features[:, columns] = function(stacked_values).reshape(len(values), -1)
        for openness, columns, rows in self._gated:
            features[:, columns] *= np.interp(values[:, rows], *openness)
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
