"""Keeping only those terms of a crossbar's model that held-out runs show.

Terms trade with each other and with the time constants. So one that is not there does harm.
A model that lacks a term can be so far off that no linearisation shows what the term would do.
So each model that is compared is fitted, on a few neurons.
"""

from collections.abc import Collection

import numpy as np

from calib.identify.crossbar.population import Population
from calib.identify.crossbar.receptor_fits import Fitter
from calib.identify.crossbar.sample_fits import SampleFit, SampleFitter
from calib.identify.crossbar.terms import Term, priors_of_terms
from calib.model import nonlinearity
from calib.model.open_loop import ROWS_PER_VALUE

# Models are compared on so many neurons.
_SAMPLE = 8
# Every so many rounds of runs, one is held out; or of blocks, if there is only one round.
_HELD_OUT_EVERY = 3
# A term is kept if it lowers the typical neuron's held-out chi-squared by this much, and by this
# share of the number of values.
_CLEAR_FALL = 8.0
_CLEAR_SHARE = 0.02
# A term that falls short of that by more than this factor is tried again only after a step that
# beats it by as much.
_FAR = 4.0
FURTHER_TERMS = (*(x for x in Term if x != Term.DELAYS), *(x.name for x in nonlinearity.TERMS))


class TermChoice:
    """Compares models with some of the `candidates`, on a sample of a fitter's neurons."""

    def __init__(self, fitter: Fitter, candidates: Collection[str] = FURTHER_TERMS) -> None:
        self._fitter = fitter
        self._sample = SampleFitter(fitter, _SAMPLE)
        runs, known = fitter.runs, priors_of_terms(fitter.places, fitter.info)
        self._candidates = [term for term in candidates if term in known]
        blocks = np.arange(len(runs.is_inner)) // fitter.block
        parts = runs.rounds[runs.run_of_row] if runs.rounds.any() else blocks
        self._held_out = runs.is_inner & (parts % _HELD_OUT_EVERY == 1)
        self._fitted = runs.is_inner & ~self._held_out
        self._clear = max(_CLEAR_FALL, _CLEAR_SHARE * self._held_out.sum() / ROWS_PER_VALUE)

    def best(self, terms: Collection[str] = (), earlier: SampleFit | None = None) -> SampleFit:
        """Return the model that stepwise selection ends at, from one with these `terms`."""
        sample, fitted = self._sample, self._fitted
        terms = {term for term in terms if term in self._candidates}
        found = sample.fit(sample.start({Term.DELAYS, *terms}, earlier), fitted)
        open_terms, seen = self._candidates if len(self._fitter.alive) else [], set()
        costs = sample.held_out_costs(found, fitted, self._held_out)
        while True:
            present = found.population.terms
            seen.add(present)
            steps = {}
            for term in (term for term in open_terms if present ^ {term} not in seen):
                tried = sample.fit(sample.start(present ^ {term}, found), fitted)
                if not tried.has_converged and term not in present:
                    continue
                new_costs = sample.held_out_costs(tried, fitted, self._held_out)
                steps[term] = float(np.median(costs - new_costs)) / self._clear, tried, new_costs
            # A term must earn its place, so one that goes may cost as much as it had to gain.
            margins = {x: step[0] + (1 if x in present else -1) for x, step in steps.items()}
            chosen = max(margins, key=margins.__getitem__, default=None)
            if chosen is None or not margins[chosen] > 0:
                return found
            fall, found, costs = steps[chosen]
            open_terms = [
                term
                for term in self._candidates
                if term in present or fall > _FAR or (term in steps and steps[term][0] > 1 / _FAR)
            ]


def population_of_somas(fitter: Fitter, adapts: bool | None = None) -> Population:
    """Return the population of linear synapses, with the somas' lead and any adaptation.

    Unless `adapts` says whether there is any, held-out runs do.
    """
    chosen = TermChoice(fitter, [Term.ADAPTATION]).best() if adapts is None else None
    terms = chosen.population.terms if chosen else [Term.DELAYS, *[Term.ADAPTATION] * bool(adapts)]
    sample = SampleFitter(fitter)
    return sample.fit(sample.start(terms, chosen), fitter.runs.is_inner).population
