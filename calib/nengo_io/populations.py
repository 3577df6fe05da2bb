"""The populations that a chip needs for a model, and what each of them decodes.

A chip's synapses are not the model's, so each population feeds its own state back to make up the
difference. It can do so only while it fires. A gated ensemble therefore takes two populations on
the same state: one holds it, and one is silenced by the gate and decodes what the model wants.
"""

from collections import defaultdict
from functools import partial

import numpy as np

from calib.base.arrays import Array
from calib.base.text import counted
from calib.nengo_io.graph import ADDED_NEURONS, Graph, Tap
from calib.nengo_io.links import Unit
from calib.nengo_io.origins import names_of
from calib.systems.expansion import Part

# An ensemble gets at least this many neurons for each dimension.
_LEAST_NEURONS = 30
_GATE_NEURONS = 50
# The inhibition, in full-scale drives, that silences a neuron wherever its state is.
_SILENCING = 2.0


def neurons_for(unit: Unit) -> int:
    """Return the size of an ensemble's population."""
    if unit.is_exact:
        return max(getattr(unit.origin, "n_neurons", 0), ADDED_NEURONS * unit.size_in)
    return max(unit.origin.n_neurons, _LEAST_NEURONS * unit.size_in)


def _decode_all(radii: Array, with_state: bool, taps: list[Tap], points: Array) -> Array:
    states = points * radii
    return np.hstack(
        [states[:, : with_state * len(radii)], *(tap.decode.function(states) for tap in taps)]
    )


def make_parts(graph: Graph, radii: Array) -> tuple[Part, ...]:
    """Return the populations. They decode the states, and after those the model's features."""
    n_states = len(radii)
    taps_of = defaultdict(list)
    for tap in graph.taps:
        taps_of[tap.ensemble].append(tap)
    gate_of = graph.gate_of

    def part(rows: Array, size: int, with_state: bool, taps: list[Tap]) -> Part:
        columns = np.concatenate(
            [rows if with_state else rows[:0], *(n_states + tap.columns for tap in taps)]
        )
        return Part(
            tuple(rows.tolist()), size, partial(_decode_all, radii[rows], with_state, taps), columns
        )

    holders = []
    gated = []
    for unit, rows in graph.rows.items():
        holders.append(
            part(rows, neurons_for(unit), True, [] if unit in gate_of else taps_of[unit])
        )
        if unit in gate_of:
            weight = (
                _SILENCING * radii[gate_of[unit]] / graph.decodings.ideal(unit.origin).closing_level
            )
            reader = part(rows, neurons_for(unit), False, taps_of[unit])
            gated.append(reader._replace(gate=(gate_of[unit], weight)))
    for row in range(graph.n_dimensions, n_states):
        size = _GATE_NEURONS if row < graph.n_values else ADDED_NEURONS
        holders.append(part(np.array([row]), size, True, []))
    return (*holders, *gated)


def notes_on_populations(graph: Graph, parts: tuple[Part, ...]) -> list[str]:
    """Say where the chip needs more neurons than the model has."""
    notes = []
    further = sum(part.values[0] >= graph.n_values for part in parts)
    if further:
        notes.append(
            f"synapses that differ into one ensemble take {counted(further, 'more population')} "
            f"of {ADDED_NEURONS} neurons."
        )
    if graph.gates:
        more = sum(part.size for part in parts if part.gate) + _GATE_NEURONS * len(graph.gates)
        notes.append(f"gates on neurons take {more:,} more neurons.")
    tiny = [
        u.origin for u in graph.ensembles if not u.is_exact and neurons_for(u) > u.origin.n_neurons
    ]
    if tiny:
        notes.append(
            f"rounded up to {_LEAST_NEURONS} neurons for each dimension: {names_of(tiny)}."
        )
    return notes
