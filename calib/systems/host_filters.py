"""Linear filters that the host applies between the user's signals and the chip's."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from calib.base.arrays import Array
from calib.theory.series import divide


class Stage(NamedTuple):
    """One of Nengo's synapses: exp(-delay s) numerator(s) / denominator(s), lowest power first."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    delay: float = 0.0

    @classmethod
    def lowpass(cls, tau: float) -> "Stage":
        """Return 1 / (tau s + 1)."""
        return cls((1.0,), (1.0, tau))

    def held(self, dt: float) -> tuple[Array, Array]:
        """Return the filter for a held input, without the delay, in powers of 1 / z."""
        from scipy.signal import cont2discrete, tf2ss

        quotient, remainder = divide(np.array(self.numerator), np.array(self.denominator))
        if not remainder.any():
            return quotient[:1], np.ones(1)
        size = np.abs(remainder).max()  # SciPy drops leading coefficients that are small.
        a, b, c, *_ = cont2discrete(tf2ss(remainder[::-1] / size, self.denominator[::-1]), dt)
        denominator = np.poly(a)
        return (np.poly(a - b @ c) - denominator) * size + quotient[0] * denominator, denominator

    def sampled(self, dt: float) -> tuple[Array, Array]:
        """Return the filter as Nengo steps it: a sample never acts before the next step."""
        numerator, denominator = self.held(dt)
        whole, part = divmod(self.delay / dt, 1)
        wait = int(whole) + (len(self.numerator) >= len(self.denominator))
        taps = [*[0.0] * wait, 1 - part, part] if part else [*[0.0] * wait, 1.0]
        return np.convolve(numerator, taps), denominator


# Synapses in series.
Chain = tuple[Stage, ...]


def sampled_chain(chain: Chain, dt: float) -> tuple[Array, Array]:
    """Return the synapses as one filter for `scipy.signal.lfilter`."""
    numerator = denominator = np.ones(1)
    for stage in chain:
        top, bottom = stage.sampled(dt)
        numerator, denominator = np.convolve(numerator, top), np.convolve(denominator, bottom)
    return numerator, denominator


@dataclass(frozen=True, eq=False)
class FilterTerm:
    """`matrix` times a signal, through filters in series.

    Attributes
    ----------
    numerator, denominator : of a continuous filter, lowest power first; it answers within the step
    chain : synapses, as Nengo steps them
    undone_tau : of a lowpass that follows on the chip, and whose inverse is applied here; or 0
    """

    matrix: Array
    numerator: Array = field(default_factory=lambda: np.ones(1))
    denominator: Array = field(default_factory=lambda: np.ones(1))
    chain: Chain = ()
    undone_tau: float = 0.0

    def sampled(self, dt: float) -> tuple[Array, Array]:
        """Return the whole filter for `scipy.signal.lfilter`."""
        numerator, denominator = map(
            np.convolve, self._continuous(dt), sampled_chain(self.chain, dt)
        )
        if self.undone_tau:
            decay = np.exp(-dt / self.undone_tau)
            numerator = np.convolve(numerator, [1, -decay]) / -np.expm1(-dt / self.undone_tau)
        return numerator, denominator

    def _continuous(self, dt: float) -> tuple[Array, Array]:
        """The input is held, and the output is read at the end of each step.

        A numerator of higher degree than the denominator takes backward differences.
        """
        quotient, remainder = divide(self.numerator, self.denominator)
        numerator: Array = np.zeros(1)
        denominator: Array = np.ones(1)
        if remainder.any():
            proper = Stage(tuple(remainder), tuple(self.denominator))
            numerator, denominator = proper.held(dt)
            numerator = numerator[1:]
        backward_difference = polynomial.Polynomial([1 / dt, -1 / dt])
        differences = polynomial.Polynomial(quotient)(backward_difference).coef
        numerator = polynomial.polyadd(numerator, polynomial.polymul(differences, denominator))
        return numerator, denominator

    def describe(self) -> list[Any]:
        """Return plain data for `restore`."""
        arrays = (self.matrix, self.numerator, self.denominator)
        return [*(array.tolist() for array in arrays), self.chain, self.undone_tau]

    @classmethod
    def restore(cls, description: list[Any]) -> "FilterTerm":
        """Return the term that `describe` wrote down. Version 1 has only the first three parts."""
        matrix, numerator, denominator = (np.array(part, float) for part in description[:3])
        stages, undone_tau = description[3:] or ((), 0.0)
        chain = tuple(Stage(tuple(top), tuple(bottom), delay) for top, bottom, delay in stages)
        return cls(matrix, numerator, denominator, chain, undone_tau)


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
            rows = np.flatnonzero(term.matrix.any(1))
            result[:, rows] += lfilter(*term.sampled(dt), signal @ term.matrix[rows].T, axis=0)
        return result

    def describe(self) -> list[Any]:
        """Return plain data for `restore`."""
        return [self.size_in, self.size_out, [term.describe() for term in self.terms]]

    @classmethod
    def restore(cls, description: list[Any]) -> "FilterBank":
        """Return the bank that `describe` wrote down."""
        size_in, size_out, stored_terms = description
        return cls(size_in, size_out, tuple(map(FilterTerm.restore, stored_terms)))


class Port(NamedTuple):
    """A run of `size` columns among the inputs or the outputs."""

    label: str
    size: int


@dataclass(frozen=True, eq=False)
class HostFilters:
    """The filters before a system's inputs and after its outputs.

    Attributes
    ----------
    smoothing : the lowpass that scoring adds, where `on_outputs` leaves any output unfiltered
    inputs, outputs : what the columns stand for, in order
    code : names of the nodes whose Python code runs on the host, beyond these filters
    """

    on_inputs: FilterBank
    on_outputs: FilterBank
    smoothing: float
    inputs: tuple[Port, ...] = ()
    outputs: tuple[Port, ...] = ()
    code: tuple[str, ...] = ()

    @property
    def output_labels(self) -> tuple[str, ...]:
        """A name for each column of the output."""
        return tuple(
            port.label if port.size == 1 else f"{port.label}[{i}]"
            for port in self.outputs
            for i in range(port.size)
        )

    def describe(self) -> dict[str, Any]:
        """Return plain data for `restore`."""
        return {
            "before": self.on_inputs.describe(),
            "after": self.on_outputs.describe(),
            "smoothing": self.smoothing,
            "inputs": self.inputs,
            "outputs": self.outputs,
            "code": self.code,
        }

    @classmethod
    def restore(cls, description: dict[str, Any]) -> "HostFilters":
        """Return the filters that `describe` wrote down."""
        return cls(
            on_inputs=FilterBank.restore(description["before"]),
            on_outputs=FilterBank.restore(description["after"]),
            smoothing=description["smoothing"],
            inputs=tuple(Port(*port) for port in description.get("inputs", ())),
            outputs=tuple(Port(*port) for port in description.get("outputs", ())),
            code=tuple(description.get("code", ())),
        )
