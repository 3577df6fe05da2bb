"""Which of a chip's neurons stand for an ensemble's, and their spikes at the model's step."""

from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.nengo_io.graph import Graph
from calib.solve.solution import Solution
from devices.contract import Spikes


class BuiltEnsemble(NamedTuple):
    """The chip's neurons that the columns of an ensemble's spikes stand for.

    Attributes
    ----------
    ids : their names in the hardware
    encoders : (neurons, dimensions), of unit length
    """

    ids: Array
    encoders: Array


class ChipNeurons:
    """The populations of some weights, by the ensembles of their model's `graph`."""

    def __init__(self, graph: Graph, weights: Solution) -> None:
        self._graph, self._layout, self._ids = graph, weights.layout, weights.ids

    def _of(self, ensemble: Any) -> Array:
        """Return as many of its population as the ensemble has, or else all."""
        first = self._graph.rows_of(ensemble)[0]
        # A gated ensemble has two populations. Its gate silences the later one.
        population = max(k for k, group in enumerate(self._layout.groups) if first in group)
        return np.flatnonzero(self._layout.population == population)[: ensemble.n_neurons]

    def built(self, ensemble: Any) -> BuiltEnsemble:
        """Return what `Simulator.data` holds for an ensemble."""
        neurons = self._of(ensemble)
        encoders = self._layout.encoders[np.ix_(neurons, self._graph.rows_of(ensemble))]
        return BuiltEnsemble(
            self._ids[neurons], encoders / np.linalg.norm(encoders, axis=1)[:, None]
        )

    def counts(self, spikes: Spikes, step_ratio: float, n_steps: int, ensemble: Any) -> Array:
        """Return (n_steps, the ensemble's neurons). Those that the chip lacks are silent.

        `step_ratio` is the chip's step over the model's.
        """
        neurons = self._of(ensemble)
        steps = np.floor((spikes.steps + 0.5) * step_ratio).astype(int)
        is_own = np.isin(spikes.neurons, neurons) & (steps >= 0) & (steps < n_steps)
        counts = np.zeros((n_steps, ensemble.n_neurons))
        np.add.at(counts, (steps[is_own], np.searchsorted(neurons, spikes.neurons[is_own])), 1)
        return counts
