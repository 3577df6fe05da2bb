"""Keeping only those terms of a crossbar's model that held-out runs show.

Terms trade with each other and with the time constants. So one that is not there does harm.
"""

from collections.abc import Collection

import numpy as np

from calib.base.arrays import Array
from calib.base.threads import map_in_threads
from calib.identify.crossbar.population import Population
from calib.identify.crossbar.rate_fit import ROWS_PER_VALUE
from calib.identify.crossbar.receptor_fits import Fitter
from calib.identify.crossbar.sample_fits import SampleFit, SampleFitter
from calib.identify.crossbar.terms import SMOOTH_SHAPES, Term, has_worth, top_level

# Every so many rounds of runs, one is held out; or of blocks, if there is only one round.
_HELD_OUT_EVERY = 3
# A term is kept if it lowers the typical neuron's held-out chi-squared by this much, and by this
# share of the number of values.
_CLEAR_FALL = 8.0
_CLEAR_SHARE = 0.02
_FURTHER_TERMS = tuple(term for term in Term if term != Term.DELAYS)


class TermChoice:
    """Compares models with some of the `candidates`, on a sample of a fitter's neurons."""

    def __init__(self, fitter: Fitter, candidates: Collection[Term] = _FURTHER_TERMS) -> None:
        self._fitter = fitter
        self._sample = SampleFitter(fitter)
        runs, limits = fitter.runs, fitter.info.crossbar
        cannot_show = {
            Term.WORTH: top_level(fitter.info) == 1,
            Term.UNEVEN_STEPS: top_level(fitter.info) <= SMOOTH_SHAPES,
            Term.SHUNTING: limits is None or (limits.directions > 0).all(),
            Term.KNEE: limits is None or any(r.sign == 0 for r in limits.receptors),
        }
        self._candidates = [term for term in candidates if not cannot_show.get(term)]
        blocks = np.arange(len(runs.is_inner)) // fitter.block
        parts = runs.rounds[runs.run_of_row] if runs.rounds.any() else blocks
        self._held_out = runs.is_inner & (parts % _HELD_OUT_EVERY == 1)
        self._fitted = runs.is_inner & ~self._held_out

    def _fit(self, terms: Collection[Term], earlier: SampleFit | None, rows: Array) -> SampleFit:
        start = self._sample.start({Term.DELAYS, *terms}, earlier)
        return self._sample.fit(start, rows)

    def _gain_from_each(self, found: SampleFit) -> dict[Term, float]:
        """Return how much each candidate lowers the typical held-out chi-squared, beside the rest.

        The model is linearised where it stands, so that no comparison takes a run of it.
        """
        fitter, kept = self._fitter, found.population.terms
        start = self._sample.start({Term.DELAYS, *self._candidates}, found)
        fits, held_out = self._sample.linearised(start, self._fitted, self._held_out)

        def surprises(terms: frozenset[Term]) -> Array:
            off = set(self._candidates) - terms
            population = start.population.held_off(off, fitter.info).updated(fits)
            return np.array(
                [x.surprise(population.priors(x.priors), own) for x, own in zip(fits, held_out)]
            )

        present = surprises(kept)
        changes = map_in_threads(lambda x: surprises(kept ^ {x}) - present, self._candidates)
        return {
            term: float(np.median(change)) * (1 if term in kept else -1)
            for term, change in zip(self._candidates, changes)
        }

    def best(self, earlier: SampleFit | None = None) -> SampleFit:
        """Return the model that stepwise selection ends at, from an earlier one or the linear."""
        clear = max(_CLEAR_FALL, _CLEAR_SHARE * self._held_out.sum() / ROWS_PER_VALUE)
        terms = frozenset() if earlier is None else earlier.population.terms - {Term.DELAYS}
        found, tried = earlier, set[frozenset[Term]]()
        while terms not in tried and len(self._fitter.alive):
            tried.add(terms)
            found = self._fit(terms, found, self._fitted)
            gains = self._gain_from_each(found)
            kept = [term for term in self._candidates if term in terms]
            others = [term for term in self._candidates if term not in terms]
            weakest = min(kept, key=gains.__getitem__, default=None)
            strongest = max(others, key=gains.__getitem__, default=None)
            if weakest is not None and gains[weakest] <= clear:
                terms -= {weakest}
            elif strongest is not None and gains[strongest] > clear:
                terms |= {strongest}
        return found or self._fit((), None, self._fitted)

    def on_all_rows(self, found: SampleFit) -> Population:
        """Return a model's population, with the rows that were held out."""
        fitter, terms = self._fitter, found.population.terms
        population = self._fit(terms, found, fitter.runs.is_inner).population
        # An error in what weights are worth is the same in all neurons, and so costs far more.
        return self._sample.with_many_neurons(population) if has_worth(terms) else population


def population_of_somas(fitter: Fitter, adapts: bool | None = None) -> Population:
    """Return the population of linear synapses, with the somas' lead and any adaptation.

    Unless `adapts` says whether there is any, held-out runs do.
    """
    if adapts is None:
        choice = TermChoice(fitter, [Term.ADAPTATION])
        return choice.on_all_rows(choice.best())
    sample = SampleFitter(fitter)
    start = sample.start([Term.DELAYS, *[Term.ADAPTATION] * adapts])
    return sample.fit(start, fitter.runs.is_inner).population
