"""Comparing the model of a chip with one run of a network, neuron by neuron.

The loop is opened: the model is given the chip's own spikes. What all neurons have in common in
their errors is fitted as a shift of lag, of gain and of threshold.
Shifts are (3,), in the order and the units of `Changes`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, take
from calib.base.least_squares import Priors, Quadratic, covariances, minimise_one
from calib.base.ridge import Ridge
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.open_loop import (
    ROWS_PER_VALUE,
    channels_given,
    comparing_windows,
    rates_given,
    within_curves,
)

# Derivatives are taken over this shift. The fit ends at a smaller step, or after so many.
_DIFFERENCE = 0.01
_MAX_STEPS = 8
_LARGEST_STEP = 0.4
# A run that tells nothing of a shift leaves it at 0, within this deviation.
_PRIOR_DEVIATION = 0.3
# A shift that is weighted by decoders lies within about this of the plain one.
_WEIGHTED_DEVIATION = 0.01
# A neuron is compared if the chip or the model fires so many spikes.
_LEAST_SPIKES = 10
_LEAST_NEURONS = 6
# A neuron has fallen silent if it fires less than the first share of the model's spikes, where the
# model takes it to the second share of its top rate. Nearer to its threshold, the model may be off.
_SILENT_SHARE, _DRIVEN_SHARE = 0.05, 0.3
# Neurons that miss by more than this many times the typical error count for less (Huber's loss).
_HUBER = 2.0
# The chip is another if the model misses its rates by more than this share, and also by more than
# the second share of what a model of other neurons does. On the emulators, the same chip stayed
# below 0.55 after 25 degrees of warming, and other chips above 0.75.
_LARGE_MISFIT = 0.1
_OF_STRANGER = 0.65


class _Fit(NamedTuple):
    """Shifts with their standard errors; the model's rates there, and their slopes (3, rows, n)."""

    shifts: Array
    errors: Array
    rates: Array
    slopes: Array


class RunComparison:
    """Compares some `neurons` of a model with their `rates`, (steps, n), in a run.

    `quickest` is the shortest time, in seconds, in which the network's signals change.

    Attributes
    ----------
    is_telling : whether enough neurons fired, for long enough, to compare them
    is_silent : (neurons,) True for those that should have fired, and did not
    spike_share : the chip's spikes over the model's
    """

    def __init__(
        self,
        model: ChipModel,
        connections: Connections,
        rates: Array,
        sent: Array,
        step: float,
        neurons: Array,
        quickest: float,
    ) -> None:
        self._model, self._step = take(model, neurons), step
        self._channels = channels_given(model, connections, rates, sent, step, quickest)
        self._connections = connections.onto(neurons, len(model.rest))
        self._windows = comparing_windows(len(rates), float(np.median(self._model.lags)), step)
        measured = self._windows @ rates[:, neurons]
        self._is_within: Array | bool = True
        (expected,) = self._rates_of([self._model])
        seconds = len(rates) * step / max(len(measured), 1)
        fired, due = seconds * measured.sum(0), seconds * expected.sum(0)
        is_driven = expected.max(0, initial=0) > _DRIVEN_SHARE * self._model.tuning.rates.max(1)
        self.is_silent = is_driven & (due > _LEAST_SPIKES) & (fired < _SILENT_SHARE * due)

        self._is_within = within_curves(self._model, measured, expected)
        self._measured, self._expected = measured * self._is_within, expected * self._is_within
        spikes = seconds * np.maximum(self._measured, self._expected).sum(0)
        self._compared = ~self.is_silent & (spikes > _LEAST_SPIKES)
        self.is_telling = bool(self._compared.sum() >= _LEAST_NEURONS)
        self.spike_share = float(fired.sum() / max(due.sum(), 1))

    def _rates_of(self, models: list[ChipModel]) -> list[Array]:
        runs = rates_given(models, self._connections, [self._channels] * len(models), self._step)
        return [self._windows @ run * self._is_within for run in runs]

    def _misfit(self, expected: Array) -> float:
        """Return the median over neurons of the RMS error, as a share of the RMS rate."""
        measured, expected = self._measured[:, self._compared], expected[:, self._compared]
        expected = expected * measured.sum() / (expected.sum() + 1e-300)  # Spikes may be lost.
        sizes = np.maximum(np.linalg.norm(measured, axis=0), np.linalg.norm(expected, axis=0))
        return float(np.median(np.linalg.norm(measured - expected, axis=0) / (sizes + 1e-300)))

    @cached_property
    def _fit(self) -> _Fit:
        def linearise(values: Array) -> tuple[Quadratic, tuple[Array, Array, Array, Array]]:
            here, *moved = map(self._model.shifted, values + _DIFFERENCE * np.eye(4, 3, -1))
            if values.any():  # One simulation takes all four side by side.
                rates, *others = self._rates_of([here, *moved])
            else:
                rates, others = self._expected, self._rates_of(moved)
            all_slopes = (np.array(others) - rates) / _DIFFERENCE
            slopes = all_slopes.T[self._compared]
            missed = (self._measured - rates).T[self._compared]
            sizes = np.linalg.norm(missed, axis=1) / np.sqrt(len(rates)) + 1e-9
            shares = np.minimum(_HUBER * np.median(sizes) / sizes, 1)
            weights = shares / np.median(sizes) ** 2
            grams = weights[:, None, None] * (slopes.mT @ slopes)
            pulls = weights[:, None] * (missed[:, None] @ slopes)[:, 0]
            # The noise is fitted too, so the cost is the logarithm of the loss.
            cost = missed.size * np.log(np.mean(sizes**2 * shares * (2 - shares)))
            return Quadratic(cost, pulls.sum(0), grams.sum(0)), (rates, all_slopes, grams, pulls)

        def is_negligible(steps: Array, _: Quadratic) -> Array:
            return np.abs(steps).max(1) < _DIFFERENCE

        priors = Priors.about_zero(np.full(3, _PRIOR_DEVIATION))
        found, (rates, slopes, grams, pulls) = minimise_one(
            linearise, np.zeros(3), _MAX_STEPS, is_negligible, priors, _LARGEST_STEP
        )
        last, (inverse,) = found.step[0] * found.has_converged, covariances(found.near)
        # A neuron's errors are correlated in time, so standard errors come from how neurons differ.
        left = pulls - grams @ last
        spread = left.T @ left + np.eye(3) / _PRIOR_DEVIATION**2
        errors = np.sqrt(np.diag(inverse @ spread @ inverse))
        return _Fit(
            found.parameters[0] + last, errors, rates + np.tensordot(last, slopes, 1), slopes
        )

    @property
    def shifts(self) -> Array:
        """What all neurons have in common in their errors."""
        return self._fit.shifts

    @property
    def errors(self) -> Array:
        """The standard errors of `shifts`."""
        return self._fit.errors

    def as_decoded(self, decoders: Array, with_threshold: bool = True) -> tuple[Array, Array]:
        """Return the shifts, and offsets (D,), that explain the errors of some decoded values.

        A loop sees each neuron's error only through its `decoders`, (D, neurons). So these shifts
        tell more exactly than the plain ones what the loop will do.
        """
        fit = self._fit
        decoders = decoders * ~self.is_silent
        missed, slopes = (self._measured - fit.rates) @ decoders.T, fit.slopes @ decoders.T
        held = np.array([0, 0, 0 if with_threshold else -fit.shifts[2]])
        free = slice(2 + with_threshold)
        missed = missed - np.tensordot(held, slopes, 1)
        terms = (slopes - slopes.mean(1, keepdims=True))[free].reshape(2 + with_threshold, -1)
        ridge = ROWS_PER_VALUE * missed.var(0).mean() / _WEIGHTED_DEVIATION**2 + 1e-30
        change = np.zeros(3)
        change[free] = Ridge(terms.T).solve(missed.ravel(), ridge)
        return fit.shifts + held + change, missed.mean(0) - change @ slopes.mean(1)

    @cached_property
    def is_other_chip(self) -> bool:
        """Whether the model fits little better than one whose neurons have changed places."""
        if not self.is_telling or self._misfit(self._expected) < _LARGE_MISFIT:
            return False
        stranger = take(self._model, np.roll(np.arange(len(self._model.rest)), 1))
        (rates,) = self._rates_of([stranger.shifted(self.shifts)])
        misfit = self._misfit(self._fit.rates)
        return misfit > max(_LARGE_MISFIT, _OF_STRANGER * self._misfit(rates))
