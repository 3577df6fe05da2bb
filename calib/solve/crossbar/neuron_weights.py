"""Solving each neuron of a block: within the chip's limits, and behind its own synapses."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.solve.crossbar.ladder import Ladder, weight_map_of
from calib.solve.crossbar.regression import Regression
from calib.solve.crossbar.whole_weights import Problem, Quota, exact_weights, whole_weights
from devices.data_sheets import CrossbarLimits

# Without a limit, a neuron keeps no more connections than this.
_MAX_CONNECTIONS = 384


class NeuronWeights(NamedTuple):
    """One neuron's connections, and how its synapses act under their load.

    Attributes
    ----------
    connections : (5, connections) receptors, targets, sources, weights and slots
    costs : (4,) the regression's cost before pruning, after it and after rounding, in units of
        current; and the share of the weights that are at the top level
    gains, taus : (receptors,) for small changes
    """

    connections: Array
    costs: Array
    gains: Array
    taus: Array


class NeuronSolver:
    """Solves neurons that share a regression on these `sources`.

    Parameters
    ----------
    turns : (n,) each neuron's place in the order in which a short fan-out is shared out
    linearisations : how often nonlinear synapses are linearised under the weights, and solved again
    """

    def __init__(
        self,
        regression: Regression,
        sources: Array,
        model: ChipModel,
        limits: CrossbarLimits,
        turns: Array,
        linearisations: int,
    ) -> None:
        self._linearisations = linearisations
        self._regression = regression
        self._model = model
        self._limits = limits
        self._turns = turns
        self._weight_map = weight_map_of(model, limits)
        self._is_faulty = self._weight_map.is_faulty
        self._ladder = Ladder.of(limits, self._weight_map)
        self._receptors = np.repeat(np.arange(len(limits.receptors)), len(sources))
        self._sources = np.tile(sources, len(limits.receptors))
        self._quotas = []
        if limits.fan_out is not None:  # So that a neuron takes no more than its share of that.
            self._quotas.append(Quota(self._sources, 1))
        if limits.row_groups is not None and limits.rows_per_group is not None:
            groups = np.array(limits.row_groups)[self._sources]
            rows = limits.rows_per_group // int(model.gains.any(0).sum())
            self._quotas.append(Quota(groups * len(limits.receptors) + self._receptors, rows))
        self._most = min(limits.most_connections or _MAX_CONNECTIONS, _MAX_CONNECTIONS)

    def _is_offered(self, neuron: int) -> Array | bool:
        """Return (columns,): each source is offered to as many neurons as its fan-out allows.

        Successive sources take successive stretches, so that the lines of one signal reach all.
        """
        fan_out, count = self._limits.fan_out, self._turns.max() + 1
        return fan_out is None or (self._turns[neuron] - self._sources * fan_out) % count < fan_out

    def solve(self, neuron: int) -> NeuronWeights:
        """Return one neuron's weights."""
        model, regression = self._model, self._regression
        sound, factors = np.arange(self._limits.n_slots or 0), np.ones(self._limits.n_slots or 0)
        if self._weight_map.slot_factors.size:
            sound = np.flatnonzero(~self._is_faulty[neuron])
            factors = self._weight_map.slot_factors[neuron, sound]
        most = min(self._most, len(sound)) if self._limits.n_slots else self._most
        quotas = [*self._quotas, Quota(0 * self._sources, most)]
        gains, taus, defect, exact = model.gains[neuron], model.taus[neuron], np.zeros(1), None
        for _ in range(1 if model.nonlinearity is None else 1 + self._linearisations):
            if exact is not None:
                gains, taus, defect = regression.linearised(neuron, exact.weights)
            design, target = regression.problem(neuron, gains, taus)
            noise = (regression.noise * np.abs(gains[:, None])).ravel() * self._is_offered(neuron)
            target = target - defect
            if model.nonlinearity is not None:
                design = np.vstack([design, regression.load_rows(neuron)])
                target = np.pad(target, (0, len(gains)))
            problem = Problem(design, target, noise, self._receptors)
            exact = exact_weights(problem, self._ladder, quotas, exact and exact.residual)
        assert exact is not None
        columns, weights, effective, slots = whole_weights(
            problem, exact.weights, self._ladder, factors
        )
        receptors = self._receptors[columns]
        at_top = (np.abs(weights) == self._ladder.levels[receptors, -1]).sum() / max(
            len(weights), 1
        )
        rounded = problem.cost(np.bincount(columns, effective, len(noise)))
        costs = [exact.unpruned_cost, problem.cost(exact.weights), rounded, at_top]
        connections = [
            receptors,
            np.full(len(columns), neuron),
            self._sources[columns],
            weights,
            sound[slots] if self._limits.n_slots else slots,
        ]
        return NeuronWeights(np.array(connections, np.int32), np.array(costs), gains, taus)
