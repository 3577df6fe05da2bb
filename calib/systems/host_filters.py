"""Linear filters that the host applies between the user's signals and the chip's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from calib.base.arrays import Array
from calib.theory.series import divide


@dataclass(frozen=True, eq=False)
class FilterTerm:
    """`matrix` times a signal, through numerator(s) / denominator(s), lowest power first."""

    matrix: Array
    numerator: Array
    denominator: Array

    def sampled(self, dt: float) -> tuple[Array, Array]:
        """Return the filter for `scipy.signal.lfilter`: held input, read at the end of each step.

        A numerator of higher degree than the denominator takes backward differences.
        """
        from scipy.signal import cont2discrete, tf2ss

        quotient, remainder = divide(self.numerator, self.denominator)
        numerator: Array = np.zeros(1)
        denominator: Array = np.ones(1)
        if remainder.any():
            size = np.abs(remainder).max()  # SciPy drops leading coefficients that are small.
            a, b, c, *_ = cont2discrete(tf2ss(remainder[::-1] / size, self.denominator[::-1]), dt)
            denominator = np.poly(a)
            numerator = (np.poly(a - b @ c) - denominator)[1:] * size
        backward_difference = polynomial.Polynomial([1 / dt, -1 / dt])
        differences = polynomial.Polynomial(quotient)(backward_difference).coef
        numerator = polynomial.polyadd(numerator, polynomial.polymul(differences, denominator))
        return numerator, denominator


@dataclass(frozen=True, eq=False)
class FilterBank:
    """A sum of terms that each map `size_in` columns to `size_out`."""

    size_in: int
    size_out: int
    terms: tuple[FilterTerm, ...]

    def __call__(self, signal: Array, dt: float) -> Array:
        from scipy.signal import lfilter

        result = np.zeros((len(signal), self.size_out))
        for term in self.terms:
            result += lfilter(*term.sampled(dt), signal @ term.matrix.T, axis=0)
        return result

    def describe(self) -> list[Any]:
        """Return plain data for `restore`."""
        terms = [
            [term.matrix.tolist(), term.numerator.tolist(), term.denominator.tolist()]
            for term in self.terms
        ]
        return [self.size_in, self.size_out, terms]

    @classmethod
    def restore(cls, description: list[Any]) -> "FilterBank":
        """Return the bank that `describe` wrote down."""
        size_in, size_out, stored_terms = description
        terms = (FilterTerm(*(np.array(part, float) for part in term)) for term in stored_terms)
        return cls(size_in, size_out, tuple(terms))


@dataclass(frozen=True, eq=False)
class HostFilters:
    """The filters before a system's inputs and after its outputs.

    Attributes
    ----------
    smoothing : the lowpass that scoring adds, where `on_outputs` leaves any output unfiltered
    """

    on_inputs: FilterBank
    on_outputs: FilterBank
    smoothing: float

    def describe(self) -> dict[str, Any]:
        """Return plain data for `restore`."""
        return {
            "before": self.on_inputs.describe(),
            "after": self.on_outputs.describe(),
            "smoothing": self.smoothing,
        }

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "HostFilters":
        """Return the filters that `describe` wrote down."""
        return cls(
            on_inputs=FilterBank.restore(description["before"]),
            on_outputs=FilterBank.restore(description["after"]),
            smoothing=description["smoothing"],
        )
