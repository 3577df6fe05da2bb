"""Fitting one neuron's receptors and tuning curve to its rate, with no model of the neuron.

The rate is a free curve of the current. The amount that each feed gives is linear in the last
unknowns: in the shapes of the weight map, and in the deviations of its sites.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from calib.base.arrays import Array
from calib.base.least_squares import Priors, Quadratic, bounded_step, falls_less_than, minimise_one
from calib.identify.crossbar.likelihood import Likelihood, likelihood
from calib.identify.crossbar.rate_model import NeuronInputs, linearise
from calib.identify.crossbar.runs import Runs
from calib.identify.crossbar.terms import LOG_GAIN, LOG_LAG, PER_SYNAPSE, Unknowns
from calib.model.open_loop import ROWS_PER_VALUE

MAX_STEPS = 12
# A fit is done when a step would lower chi-squared by less than this.
_SETTLED = 2.0
# No step changes a logarithm by more than this.
_LONGEST_STEP = 0.5
# The deviation of a curve's second differences, as a share of its top rate.
_ROUGHNESS = 0.005


class RateFit(NamedTuple):
    """One neuron's unknowns, and what is known of those that are free.

    Attributes
    ----------
    free : their places
    priors : under which they were fitted
    data : from the rows that were fitted
    gradient, precision : as in `data`, but with all priors
    noise : (receptors,) the variance of an independent value, in runs that moved each
    residual : (rows,)
    log_misfit : -2 log of the likelihood, less a constant
    """

    unknowns: Array
    free: Array
    priors: Priors
    data: Likelihood
    gradient: Array
    precision: Array
    noise: Array
    residual: Array
    log_misfit: float

    @property
    def covariance(self) -> Array:
        """Of all unknowns."""
        covariance = np.zeros((len(self.unknowns),) * 2)
        factor = cho_factor(self.precision, check_finite=False)
        covariance[np.ix_(self.free, self.free)] = cho_solve(factor, np.eye(len(self.free)))
        return covariance

    def under(self, priors: Priors) -> tuple[Array, Array]:
        """Return the free unknowns' step, and their precision, under other priors of them."""
        values = self.unknowns[self.free]
        old, new = (Priors._make(x[self.free] for x in own) for own in (self.priors, priors))
        before, after = old.deviations**-2.0, new.deviations**-2.0
        gradient = self.gradient + before * (values - old.means) - after * (values - new.means)
        precision = self.precision + np.diag(after - before)
        return bounded_step(precision, gradient, new.low - values, new.high - values), precision

    def surprise(self, priors: Priors, held_out: Likelihood) -> float:
        """Return -2 log of the density that is predicted for other rows, less a constant."""
        step, precision = self.under(priors)
        misfit = held_out.misfit + step @ (held_out.gram @ step - 2 * held_out.gradient)
        gradient = held_out.gradient - held_out.gram @ step
        alone, together = (
            cho_factor(x, check_finite=False) for x in (precision, precision + held_out.gram)
        )
        widening = 2 * np.log(np.diag(together[0]) / np.diag(alone[0])).sum()
        return misfit - gradient @ cho_solve(together, gradient, check_finite=False) + widening


class NeuronProblem:
    """One neuron's runs.

    Parameters
    ----------
    inputs : with the amounts that the feeds give while the last unknowns are 0
    to_amounts : (runs, 2, last unknowns) what each of those adds
    trust : (rows,) how much each row counts, from 0 to 1
    """

    def __init__(
        self,
        runs: Runs,
        neuron: int,
        places: Unknowns,
        inputs: NeuronInputs,
        to_amounts: Array,
        trust: Array,
    ) -> None:
        self._runs = runs
        self._measured = runs.rates[neuron]
        self._places = places
        self._inputs = inputs
        self._to_amounts = to_amounts
        self.trust = trust

    def _linearise(self, unknowns: Array, free: Array) -> tuple[Array, Array, Array]:
        places, inputs = self._places, self._inputs
        amounts = inputs.amounts + self._to_amounts @ unknowns[places.weight_map.start :]
        columns = np.append(free[free < places.soma.stop], places.soma.stop + np.arange(2))
        return linearise(
            unknowns[places.synapses].reshape(-1, PER_SYNAPSE),
            unknowns[places.soma],
            unknowns[places.curve],
            inputs._replace(amounts=amounts),
            columns,
        )

    def currents(self, unknowns: Array) -> Array:
        """Return (bins,), the neuron's effective current."""
        return self._linearise(unknowns, np.array([self._places.soma.start]))[2]

    def _likelihood(
        self, residual: Array, jacobian: Array, weights: Array, free: Array
    ) -> Likelihood:
        places = self._places
        n_given = int(np.count_nonzero(free < places.soma.stop))
        if places.curve.start not in free:
            jacobian = jacobian[:, : n_given + 2].copy()
        last = free[free >= places.weight_map.start] - places.weight_map.start
        to_amounts = self._to_amounts.take(last, 2)
        return likelihood(jacobian, residual, weights, n_given, self._runs.first_rows, to_amounts)

    def fit(self, priors: Priors, start: Array, rows: Array, steps: int = MAX_STEPS) -> RateFit:
        """Fit some `rows`, (rows,) booleans. Unknowns with a deviation of 0 stay at their mean."""
        places, receptor_of_row = self._places, self._runs.receptor_of_row
        free = np.flatnonzero(priors.deviations)
        points, top_rate = places.curve.stop - places.curve.start, self._inputs.top_rate
        bends = np.zeros((points - 2, len(start)))
        bends[:, places.curve] = np.diff(np.eye(points), 2, axis=0) / (_ROUGHNESS * top_rate)
        smoothness = bends[:, free].T @ bends[:, free]
        rows = rows * self.trust
        counts = np.bincount(receptor_of_row, rows).clip(1)

        def near(values: Array) -> tuple[Quadratic, tuple[Array, Likelihood, Array, Array]]:
            unknowns = priors.means.copy()
            unknowns[free] = values
            rates, jacobian, _ = self._linearise(unknowns, free)
            residual = (self._measured - rates) * self._runs.is_inner
            # Each receptor has its own noise, so one that the model misses counts for little.
            power = np.bincount(receptor_of_row, rows * residual**2) / counts
            noise = ROWS_PER_VALUE * (power + (1e-3 * top_rate) ** 2)
            data = self._likelihood(residual, jacobian, rows / noise[receptor_of_row], free)
            bent = values @ smoothness
            cost = counts @ np.log(noise) / ROWS_PER_VALUE + bent @ values
            quadratic = Quadratic(cost, data.gradient - bent, data.gram + smoothness)
            return quadratic, (unknowns, data, noise, residual)

        logarithms = np.r_[places.of_synapses(LOG_GAIN), places.of_synapses(LOG_LAG)]
        found, (unknowns, data, noise, residual) = minimise_one(
            near,
            start.clip(priors.low, priors.high)[free],
            steps,
            falls_less_than(_SETTLED),
            Priors._make(x[free] for x in priors),
            np.where(np.isin(free, logarithms), _LONGEST_STEP, np.inf),
        )
        if np.isinf(found.near.cost):  # A fit that overflows must tell its population nothing.
            data = Likelihood(data.misfit, np.zeros(len(free)), 0 * smoothness)
        gradient, precision = found.near.gradient[0], found.near.matrix[0]
        log_misfit = float(counts @ np.log(noise)) / ROWS_PER_VALUE
        return RateFit(
            unknowns, free, priors, data, gradient, precision, noise, residual, log_misfit
        )

    def likelihood_of(self, fit: RateFit, rows: Array) -> Likelihood:
        """Return chi-squared of those of some other `rows` that are fully trusted, near a fit."""
        jacobian = self._linearise(fit.unknowns, fit.free)[1]
        weights = rows * (self.trust == 1) / fit.noise[self._runs.receptor_of_row]
        return self._likelihood(fit.residual, jacobian, weights, fit.free)
