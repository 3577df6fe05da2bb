"""What the solver sees of a system: its derivatives, as functions of what neurons represent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from calib.base.arrays import Array

Groups = tuple[tuple[int, ...], ...]


class Part(NamedTuple):
    """One population of a `Network`.

    Attributes
    ----------
    values : those of the represented values that it is tuned to
    size : its neurons
    function : maps (points, values) to what it decodes, which are these `columns` of all that is
    gate : another value, and its weight in the drive of every neuron; below 0 it silences them
    """

    values: tuple[int, ...]
    size: int
    function: Callable[[Array], Array]
    columns: Array
    gate: tuple[int, float] | None = None


class Network(NamedTuple):
    """A system as populations that each decode a few functions, and matrices that combine those.

    Attributes
    ----------
    to_derivatives, to_outputs : (k + 1, D, decoded) and (p, decoded). The first D that are decoded
        are the states.
    """

    parts: tuple[Part, ...]
    to_derivatives: Array
    to_outputs: Array


@dataclass(frozen=True, eq=False)
class Expansion:
    """A system's derivatives 0..k, as functions of the D values that neurons represent.

    Those values are the states, then any inputs that multiply them, each divided by its radius.

    Attributes
    ----------
    derivatives : maps (points, D) to (points, k + 1, D), the part that is fed back
    inputs : (k + 1, k + 1, D, q + d): what derivative j of each input adds to derivative i. The
        last d inputs are a forcing added to dx/dt, which sets and disturbs the state.
    output : maps (points, D) to (points, p)
    feedthrough : (p, q)
    subspaces : groups of values that each stay within the unit ball
    coupled_pairs : pairs of values that act together, so that one population must hold both
    population_sizes : the neurons for each subspace, if the system fixes its populations
    notes : what the user should know of how the system was read
    dropped_terms : terms of the second derivative that are left out, each with its typical size
    minor_notes : notes for the record, which deserve no warning
    network : the same, population by population, for a system that is built so
    """

    derivatives: Callable[[Array], Array]
    inputs: Array
    output: Callable[[Array], Array]
    feedthrough: Array
    subspaces: Groups
    coupled_pairs: Groups = ()
    population_sizes: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    dropped_terms: tuple[tuple[str, float], ...] = ()
    minor_notes: tuple[str, ...] = ()
    network: Network | None = None
