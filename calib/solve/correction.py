"""What refinement has learnt about a chip, kept apart so that it outlives a change of synapses."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from calib.base.arrays import Array
from calib.systems.expansion import Groups

_MAX_DEGREE = 7
_MAX_TERMS = 60


@dataclass(frozen=True, eq=False)
class Correction:
    """The chip's own contribution, which the weights take away again.

    Attributes
    ----------
    gain, lead : (populations,): each population decodes gain * (1 + lead * s) times its input
    degrees : (terms, D): each term is a product of Legendre polynomials of the represented values
    state_terms : (terms, D): what each term adds to the rate of change of each value, in 1/s
    input_terms : (2, D, q + d): the same for each input and its derivative
    """

    gain: Array
    lead: Array
    degrees: Array
    state_terms: Array
    input_terms: Array

    @classmethod
    def none(cls, populations: int, degrees: Array, n_inputs: int) -> "Correction":
        """Return the correction that changes nothing. `n_inputs` counts the forcing too."""
        return cls(
            gain=np.ones(populations),
            lead=np.zeros(populations),
            degrees=degrees,
            state_terms=np.zeros(degrees.shape),
            input_terms=np.zeros((2, degrees.shape[1], n_inputs)),
        )

    def residual_dynamics(self, points: Array) -> Array:
        """Return (points, D), what the chip adds to the rate of change of each value."""
        return legendre_terms(self.degrees, points) @ self.state_terms


@dataclass(frozen=True)
class Round:
    """One round of refinement.

    Attributes
    ----------
    change : what the round set out to correct
    error_before, error_after : of the weights so far and of the new ones, each on its own trials
    kept : whether the new weights replaced the old
    chip_time : spent on refinement up to the end of this round, in seconds
    """

    number: int
    change: str
    error_before: float
    error_after: float
    kept: bool
    chip_time: float

    def summary(self) -> tuple[str, ...]:
        """Return the number, the change, both errors and the outcome, as a table shows them."""
        errors = (f"{self.error_before:.4f}", f"{self.error_after:.4f}")
        return (str(self.number), self.change, *errors, "yes" if self.kept else "no")


def legendre_terms(degrees: Array, points: Array) -> Array:
    """Return (points, terms): products of Legendre polynomials with `degrees`, (terms, D)."""
    polynomials = legvander(np.clip(points, -1.05, 1.05), int(degrees.max(initial=0)))
    result = np.ones((len(points), len(degrees)))
    for dimension, column in enumerate(degrees.T):
        used = np.flatnonzero(column)
        result[:, used] *= polynomials[:, dimension, column[used]]
    return result


def polynomial_degrees(
    groups: Groups, max_degree: int = _MAX_DEGREE, max_terms: int = _MAX_TERMS
) -> Array:
    """Return every term that one population can decode, up to a degree that keeps them few."""
    dimensions = sum(map(len, groups))

    def count(degree: int) -> int:
        return sum(math.comb(len(group) + degree, degree) - 1 for group in groups)

    highest = max([1, *(d for d in range(max_degree + 1) if count(d) <= max_terms)])
    rows = [np.zeros(dimensions, int)]
    for group, degree in itertools.product(groups, range(1, highest + 1)):
        for factors in itertools.combinations_with_replacement(group, degree):
            rows.append(np.bincount(factors, minlength=dimensions))
    return np.array(rows)
