"""Fitting each neuron's dynamic response to its spikes under one common, moving current."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from calib.base.arrays import Array, batches, take, thinning
from calib.base.progress import track
from calib.identify.somas.memory import best_memory_taus
from calib.model.dynamics import (
    FIRST_MEMORY_TAUS,
    KNOTS,
    N_TERMS,
    Dynamics,
    MemoryTaus,
    history_terms,
)
from calib.model.tuning import Tuning
from calib.theory.filters import lowpass_each

# Both sides of the regression pass two lowpasses of this many time units. That weighs the fit
# towards the band in which loops work, and away from the neurons' firing frequencies.
_SMOOTHING = 0.6
# Penalties on the differences between neighbouring knots, from which held-out input chooses.
_ROUGHNESS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 10.0, 1e3)
# The penalty on the weights themselves, as a share of that.
_RIDGE_SHARE = 0.01
# The end of the run is held out.
_HELD_OUT_SHARE = 0.17
# A loop sums many neurons, so the fit is judged on the sums of this many groups of them.
_GROUPS = 4

# A short held-out run can show this many times the noise by chance.
_NOISE_MARGIN = 1.3
_BATCH_SAMPLES = 2**19
# The penalty is chosen on a sample of this many neurons.
_SAMPLE = 512


@dataclass(frozen=True, eq=False)
class MovingRun:
    """The spikes of all neurons under a moving current, in bins.

    Attributes
    ----------
    currents : (bins,) the current that all were meant to get, from -1 to 1
    coverage : (n,) the drive for a current of 1, as a share of the tuning curve's span
    counts : (bins, n) sparse, the spikes in each bin
    drives_of : for some neurons, (bins, neurons): the steady drives for their actual currents
    """

    currents: Array
    coverage: Array
    counts: Any
    drives_of: Callable[[Array], Array]
    bin_width: float
    time_unit: float


class _Regression:
    """All neurons share their regressors, so one factorization serves them all."""

    def __init__(self, run: MovingRun, tuning: Tuning, memory_taus: MemoryTaus) -> None:
        self._run = run
        self._tuning = tuning
        n_bins = len(run.currents)
        step = run.bin_width / run.time_unit
        terms = history_terms(run.currents, step, memory_taus).T
        position = (np.clip(run.currents, -1, 1) + 1) * (KNOTS - 1) / 2
        hats = np.maximum(1 - np.abs(position[:, None] - np.arange(KNOTS)), 0)
        regressors = self._smooth((hats[:, :, None] * terms[:, None, :]).reshape(n_bins, -1))
        self._regressors = regressors
        self._split = [round(len(regressors) * (1 - _HELD_OUT_SHARE))]
        self._fitted, self._held_out = np.split(regressors, self._split)
        self._fitted_gram = self._fitted.T @ self._fitted
        self._whole_gram = self._fitted_gram + self._held_out.T @ self._held_out
        differences = np.diff(np.eye(KNOTS), axis=0)
        per_term = differences.T @ differences + _RIDGE_SHARE * np.eye(KNOTS)
        self._penalty = np.kron(per_term, np.eye(N_TERMS)) * len(regressors) / KNOTS

    def _smooth(self, signal: Array) -> Array:
        tau = _SMOOTHING * self._run.time_unit
        step = self._run.bin_width
        # After that, most rows repeat their neighbours. The last bin has no slope.
        every = max(int(tau / step / 3), 1)
        taus = np.full(signal.shape[1], tau)
        once = lowpass_each(np.ascontiguousarray(signal[:-1], float), taus, step)
        return lowpass_each(once, taus, step)[::every].copy()

    def smoothed(self, neurons: Array) -> tuple[Array, Array]:
        """Return the summed rate, (rows, 1), and what static curves miss, (rows, neurons)."""
        rates = self._run.counts[:, neurons].toarray(order="C") / self._run.bin_width
        static = take(self._tuning, neurons).at(self._run.drives_of(neurons))
        return self._smooth(rates.sum(1, keepdims=True)), self._smooth(rates - static)

    def fitter(self, roughness: float) -> Callable[[Array], Array]:
        """Return what fits weights to all rows of what static curves miss."""
        inverse = np.linalg.inv(self._whole_gram + roughness * self._penalty)
        return lambda missed: inverse @ (self._regressors.T @ missed)

    def checker(self, roughness: float) -> Callable[[Array], Array]:
        """Return what gives the errors in the held-out rows, of a fit to the others."""
        factor = cho_factor(self._fitted_gram + roughness * self._penalty, check_finite=False)

        def errors(missed: Array) -> Array:
            fitted, held_out = np.split(missed, self._split)
            moments = self._fitted.T @ fitted
            return held_out - self._held_out @ cho_solve(factor, moments, check_finite=False)

        return errors

    def held_out(self, signal: Array) -> Array:
        """Return the held-out rows of a smoothed signal."""
        return signal[self._split[0] :]


def fit_dynamics(run: MovingRun, tuning: Tuning, usable: Array) -> Dynamics:
    """Fit every usable neuron, and check the fit on the end of the run."""
    regression_with = lru_cache(3)(partial(_Regression, run, tuning))
    regression = regression_with(FIRST_MEMORY_TAUS)
    neurons = np.flatnonzero(usable)
    batch_size = max(_BATCH_SAMPLES // len(run.currents), _GROUPS)

    sample = neurons[thinning(len(neurons), _SAMPLE)]
    groups = [regression.smoothed(sample[i::_GROUPS]) for i in range(min(_GROUPS, len(sample)))]
    summed_rates = np.hstack([rates for rates, _ in groups])
    summed_misses = np.column_stack([missed.sum(1) for _, missed in groups])
    variation = np.linalg.norm(regression.held_out(summed_rates).std(0)) + 1e-300

    def relative(errors: Array) -> float:
        return float(np.linalg.norm(errors) / np.sqrt(len(errors)) / variation)

    @cache
    def held_out_error(memory_taus: MemoryTaus, roughness: float) -> float:
        return relative(regression_with(memory_taus).checker(roughness)(summed_misses))

    roughness = min(_ROUGHNESS, key=partial(held_out_error, FIRST_MEMORY_TAUS))
    memory_taus = best_memory_taus(lambda taus: held_out_error(taus, roughness))
    error = held_out_error(memory_taus, roughness)
    regression = regression_with(memory_taus)
    fit, check = regression.fitter(roughness), regression.checker(roughness)

    weights = np.zeros((len(usable), KNOTS, N_TERMS), np.float32)
    noise = np.zeros(len(usable))
    for batch in track(batches(neurons, batch_size), "Fitting dynamic responses", 0.8):
        _, missed = regression.smoothed(batch)
        weights[batch] = fit(missed).T.reshape(-1, KNOTS, N_TERMS)
        # Two lowpasses of tau pass 1 / (4 tau) of the density of white noise.
        noise[batch] = (check(missed) ** 2).mean(0) * 4 * _SMOOTHING * run.time_unit
    # The errors of a group of neurons that are independent add up to this much.
    independent = np.sqrt(noise[sample].sum() / (4 * _SMOOTHING * run.time_unit)) / variation
    return Dynamics(
        weights=weights,
        coverage=run.coverage,
        time_unit=run.time_unit,
        noise=noise,
        duration=len(run.currents) * run.bin_width,
        error=error,
        memory_taus=memory_taus,
        common_error=float(np.sqrt(max(error**2 - (_NOISE_MARGIN * independent) ** 2, 0))),
        static_error=relative(regression.held_out(summed_misses)),
    )
