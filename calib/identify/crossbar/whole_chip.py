"""From the terms that were chosen on a few neurons to a fit of all of them."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.threads import map_in_threads
from calib.identify.crossbar.population import Population
from calib.identify.crossbar.receptor_fits import Fitter
from calib.identify.crossbar.sample_fits import SampleFit, SampleFitter
from calib.identify.crossbar.terms import fits_weight_map

# The weight map is found from up to so many neurons.
_LARGE_SAMPLE = 128
# A fit that only prepares another takes so many steps.
ROUGH_STEPS = 2
# A slot is faulty below this share of its neuron's median slot.
_FAULTY_SHARE = 0.3


class ChipFit(NamedTuple):
    """A fitter that knows the faulty slots, its population, and whether that has converged."""

    fitter: Fitter
    population: Population
    has_converged: bool


def fit_population(fitter: Fitter, chosen: SampleFit) -> ChipFit:
    """Return what the neurons share under the `chosen` terms, from all runs."""

    def on_all_rows(earlier: SampleFit) -> SampleFit:
        sample = SampleFitter(fitter)
        return sample.fit(sample.start(chosen.population.terms, earlier), fitter.runs.is_inner)

    found = on_all_rows(chosen)
    if fitter.runs.slots is not None and len(fitter.alive):
        neurons = fitter.estimate(found.population, steps=2 * ROUGH_STEPS).neurons
        assert neurons.weight_map is not None
        fitter = Fitter(fitter.runs, neurons, fitter.info, _faulty(neurons.weight_map.slot_factors))
        found = on_all_rows(found._replace(unknowns=[]))
    population = found.population
    # An error in the weight map is the same in all neurons, and so costs far more.
    if fits_weight_map(population.terms):
        many = fitter.alive[thinning(len(fitter.alive), _LARGE_SAMPLE + 1)].tolist()
        fits = map_in_threads(lambda i: fitter.fit(found.population, i, ROUGH_STEPS)[1], many)
        population = population.updated(fits)
    return ChipFit(fitter, population, found.has_converged)


def _faulty(factors: Array) -> Array:
    """Return (n, slots). A normal prior suits the other slots only once these are left out."""
    return factors < _FAULTY_SHARE * np.median(factors, 1, keepdims=True)
