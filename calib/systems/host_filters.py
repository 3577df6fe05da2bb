"""Linear filters that the host applies between the user's signals and the chip's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from calib.base.arrays import Array
from calib.theory.series import divide


@dataclass(frozen=True, eq=False)
class Term:
    """`matrix` times a signal, through numerator(s) / denominator(s), lowest power first."""

    matrix: Array
    numerator: Array
    denominator: Array

    def sampled(self, dt: float) -> tuple[Array, Array]:
        """Return the filter for `scipy.signal.lfilter`: held input, read at the end of each step.

        A numerator of higher degree than the denominator takes backward differences.
        """
        from scipy.signal import cont2discrete, tf2ss

        whole, rest = divide(self.numerator, self.denominator)
        top: Array = np.zeros(1)
        bottom: Array = np.ones(1)
        if rest.any():
            a, b, c, *_ = cont2discrete(
                tf2ss(rest[::-1] / np.abs(rest).max(), self.denominator[::-1]), dt
            )
            bottom = np.poly(a)
            top = (np.poly(a - b @ c) - bottom)[1:] * np.abs(rest).max()
        difference = polynomial.Polynomial(whole)(polynomial.Polynomial([1 / dt, -1 / dt])).coef
        return polynomial.polyadd(top, polynomial.polymul(difference, bottom)), bottom


@dataclass(frozen=True, eq=False)
class Bank:
    """A sum of terms that each map `size_in` columns to `size_out`."""

    size_in: int
    size_out: int
    terms: tuple[Term, ...]

    def __call__(self, signal: Array, dt: float) -> Array:
        from scipy.signal import lfilter

        result = np.zeros((len(signal), self.size_out))
        for term in self.terms:
            result += lfilter(*term.sampled(dt), signal @ term.matrix.T, axis=0)
        return result


@dataclass(frozen=True, eq=False)
class Ports:
    """What comes before a system's inputs and after its outputs.

    Attributes
    ----------
    smoothing : the lowpass that scoring adds, where `after` does not filter every output
    """

    before: Bank
    after: Bank
    smoothing: float

    def describe(self) -> dict[str, Any]:
        """Return plain data for `restore`."""
        banks = {
            name: [
                bank.size_in,
                bank.size_out,
                [[x.tolist() for x in vars(t).values()] for t in bank.terms],
            ]
            for name, bank in (("before", self.before), ("after", self.after))
        }
        return {**banks, "smoothing": self.smoothing}

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "Ports":
        """Return the ports that `describe` wrote down."""
        before, after = (
            Bank(
                size_in,
                size_out,
                tuple(Term(*(np.array(x, float) for x in term)) for term in terms),
            )
            for size_in, size_out, terms in (description["before"], description["after"])
        )
        return cls(before, after, description["smoothing"])
