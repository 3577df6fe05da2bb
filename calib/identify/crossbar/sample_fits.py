"""Finding a chip's population from a sample of its neurons, by fitting each in turn."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.threads import map_in_threads
from calib.identify.crossbar.population import Population
from calib.identify.crossbar.rate_fit import RateFit
from calib.identify.crossbar.receptor_fits import Fitter
from calib.model.open_loop import ROWS_PER_VALUE

# The population is found from this many neurons, in up to so many rounds of so many steps.
_SAMPLE = 24
_ROUNDS, _STEPS_IN_A_ROUND = 10, 2
# It has settled when a round changes the typical neuron's chi-squared by less than this.
_SETTLED = 3.0


class SampleFit(NamedTuple):
    """A population, and the unknowns of each neuron of the sample that it was found from.

    It `has_converged` if its last round hardly changed the fit.
    """

    population: Population
    unknowns: list[Array]
    has_converged: bool = False


class SampleFitter:
    """Fits an even sample of a fitter's neurons, together with what they share."""

    def __init__(self, fitter: Fitter, size: int = _SAMPLE) -> None:
        self._fitter = fitter
        self._sample = fitter.alive[thinning(len(fitter.alive), size + 1)].tolist()

    def start(self, terms: Collection[str], earlier: SampleFit | None = None) -> SampleFit:
        """Return where a fit of these terms starts. Those that `earlier` lacks start at 0."""
        population = self._fitter.prior(terms)
        if earlier is not None:
            population = population.starting_from(earlier.population)
        if (
            earlier is None
            or earlier.population.places != self._fitter.places
            or len(earlier.unknowns) != len(self._sample)
        ):
            firsts = [self._fitter.first_unknowns(i, population) for i in self._sample]
            return SampleFit(population, firsts)
        off = population.without_effect
        is_new = (population.first.deviations > 0) & (earlier.population.first.deviations == 0)
        return SampleFit(population, [np.where(is_new, off, x) for x in earlier.unknowns])

    def _fit_each_of(self, start: SampleFit, rows: Array, steps: int) -> list[RateFit]:
        def fit(index: int) -> RateFit:
            neuron, population = self._sample[index], start.population
            priors = population.priors(self._fitter.own_priors(neuron))
            problem = self._fitter.problem(neuron, population.terms)
            return problem.fit(priors, start.unknowns[index], rows, steps)

        return map_in_threads(fit, range(len(self._sample)))

    def fit(self, start: SampleFit, rows: Array) -> SampleFit:
        """Return the population and its sample, fitted to some rows."""
        found, last = start, np.full(len(self._sample), np.inf)
        for _ in range(_ROUNDS if self._sample else 0):
            fits = self._fit_each_of(found, rows, _STEPS_IN_A_ROUND)
            population = found.population.updated(fits)
            found = SampleFit(population, list(map(population.moved, fits)))
            misfits = np.array([fit.log_misfit for fit in fits])
            if np.median(np.abs(misfits - last)) < _SETTLED:
                return found._replace(has_converged=True)
            last = misfits
        return found

    def held_out_costs(self, found: SampleFit, fitted: Array, held_out: Array) -> Array:
        """Return each neuron's -2 log of the density of other rows, by which models compare."""
        runs, population = self._fitter.runs, found.population
        costs = []
        for neuron, fit in zip(self._sample, self._fit_each_of(found, fitted, steps=0)):
            problem = self._fitter.problem(neuron, population.terms)
            own, counts = problem.likelihood_of(fit, held_out), held_out & (problem.trust == 1)
            of_noise = np.log(fit.noise)[runs.receptor_of_row[counts]].sum() / ROWS_PER_VALUE
            costs.append(fit.surprise(population.priors(fit.priors), own) + of_noise)
        return np.array(costs)
