"""The small changes that a wiring allows: a step of one weight, or another source for it."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, thinning
from calib.model.chip import ChipModel
from calib.solve.crossbar.ladder import Ladder, weight_map_of
from calib.solve.crossbar.wiring import Wiring
from devices.data_sheets import CrossbarLimits

# So many of a neuron's connections are candidates; the second if weights have one bit.
_CANDIDATE_CONNECTIONS = (16, 48)
# Of the weights that can grow no more, this share may switch its source. It is the most alike
# of so many, by so many samples of their rates.
_MOVED_SHARE = 0.75
_CANDIDATES = 24
_SAMPLES = 64


class Moves(NamedTuple):
    """Candidate moves, at most one for each connection.

    Attributes
    ----------
    connections : (moves,) their places in the wiring
    sources : (moves,) that each has after a step. Where that is its own, its weight steps instead.
    room : (2, moves) the fewest and the most steps
    effective : (moves,) the weight that a step adds from that source, and takes from any old one
    """

    connections: Array
    sources: Array
    room: Array
    effective: Array


class MoveSampler:
    """Draws moves within a chip's limits, and carries out those that are taken."""

    def __init__(self, model: ChipModel, limits: CrossbarLimits, rng: np.random.Generator) -> None:
        self._n_neurons = len(model.rest)
        self._weight_map = weight_map_of(model, limits)
        self._ladder = Ladder.of(limits, self._weight_map)
        self._has_router = limits.row_groups is not None
        self._may_move = not self._has_router and limits.fan_out is None
        self._per_neuron = _CANDIDATE_CONNECTIONS[bool(self._ladder.top_rungs.max() == 1)]
        self._rng = rng

    def draw(self, wiring: Wiring, incoming: list[Array], filtered: Array) -> Moves:
        """Return moves from neurons of one part, whose connections are `incoming`.

        `filtered` is (sources, steps), their rates behind a synapse.
        """
        connections = np.concatenate([self._some_of(wiring, own) for own in incoming])
        room, effective = self._steps_of(wiring, connections)
        sources = wiring.sources[connections]
        top_levels = self._ladder.levels[wiring.receptors[connections], -1]
        switches = np.abs(wiring.weights[connections]) == top_levels
        if self._may_move and switches.any():
            switches &= self._rng.random(len(switches)) < _MOVED_SHARE
            present = np.concatenate(incoming)
            sources[switches] = self._other_sources(
                wiring, connections[switches], present, filtered
            )
            switches = sources != wiring.sources[connections]
            room[:, switches] = [[0], [1]]
            effective[switches] = wiring.effective_weights(self._weight_map)[connections[switches]]
        return Moves(connections, sources, room, effective)

    def carry_out(self, wiring: Wiring, moves: Moves, steps: Array) -> None:
        """Change the wiring in place, by so many `steps` of each move."""
        where = moves.connections
        switches = moves.sources != wiring.sources[where]
        wiring.weights[where] = self._ladder.stepped(
            wiring.receptors[where], wiring.weights[where], steps * ~switches
        )
        wiring.sources[where[steps != 0]] = moves.sources[steps != 0]

    def _some_of(self, wiring: Wiring, connections: Array) -> Array:
        """Return some of a neuron's connections. Only those from lines carry the inputs."""
        drawn = self._rng.permutation(connections)
        is_line = wiring.sources[drawn] >= self._n_neurons
        return np.append(drawn[is_line][: self._per_neuron // 3], drawn[~is_line])[
            : self._per_neuron
        ]

    def _steps_of(self, wiring: Wiring, connections: Array) -> tuple[Array, Array]:
        """Return how many rungs some weights may go down and up, and the size of one rung."""
        ladder = self._ladder
        receptors, weights = wiring.receptors[connections], wiring.weights[connections]
        rungs, top = ladder.rungs(receptors, weights), ladder.top_rungs[receptors]
        low, high = -top * ladder.is_signed[receptors], top
        if self._has_router:  # A connection that goes would move others to other synapses.
            low, high = np.where(rungs > 0, 1, low), np.where(rungs < 0, -1, high)
        room = np.array([low, high]) - rungs
        near = room.clip(-1, 1)
        below, above = (
            self._weight_map.of_levels(receptors, ladder.stepped(receptors, weights, x))
            for x in near
        )
        slots = None if wiring.slots is None else wiring.slots[connections]
        factors = self._weight_map.of_slots(wiring.targets[connections], slots)
        return room, factors * (above - below) / np.maximum(near[1] - near[0], 1)

    def _other_sources(
        self, wiring: Wiring, connections: Array, present: Array, filtered: Array
    ) -> Array:
        """Return, for each connection, a like source that one of those `present` has."""
        old, samples = (
            wiring.sources[connections],
            filtered[:, thinning(filtered.shape[1], _SAMPLES)],
        )
        drawn = wiring.sources[self._rng.choice(present, (len(old), _CANDIDATES))]
        distances = np.square(samples[drawn] - samples[old, None]).sum(2)
        new = drawn[np.arange(len(old)), np.where(distances > 0, distances, np.inf).argmin(1)]
        if wiring.slots is not None:
            return new
        # Without slots, a neuron takes each source only once.
        taken, wanted = (
            wiring.targets[where].astype(int) * len(filtered) + sources
            for where, sources in ((present, wiring.sources[present]), (connections, new))
        )
        is_first = np.isin(np.arange(len(new)), np.unique(wanted, return_index=True)[1])
        return np.where(is_first & ~np.isin(wanted, taken), new, old)
