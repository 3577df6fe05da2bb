"""Fitting all of a crossbar's neurons to the runs of a probe."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from calib.base.arrays import Array, batches, block_means
from calib.base.least_squares import Priors
from calib.base.progress import track
from calib.base.threads import map_in_threads
from calib.identify.crossbar import terms as unknown
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.population import Population
from calib.identify.crossbar.rate_fit import MAX_STEPS, NeuronProblem, RateFit
from calib.identify.crossbar.rate_model import NeuronInputs
from calib.identify.crossbar.runs import Runs
from calib.identify.crossbar.terms import Unknowns, WeightMapBasis, fits_weight_map
from calib.model.open_loop import OVERSHOOT
from calib.model.tuning import LOW_CURRENT, LOW_SHARE, TOP_CURRENT
from calib.model.weight_map import WeightMap
from devices.data_sheets import DeviceInfo

_BATCH = 32
# A neuron fires steadily above `LOW_SHARE` of its highest rate. Below, a row counts this much.
_ONSET_TRUST = 0.2
# Deviations of a neuron's own priors. The curve's are shares of its top rate.
_GAIN_PRIOR = _LAG_PRIOR = _REST_PRIOR = 0.7
_CURVE_PRIOR = 0.2
# A free curve could slide and stretch along with the rest and the gains, so two points are pinned.
_PINNED_PRIOR = 1e-3


@dataclass(frozen=True, eq=False)
class Estimate:
    """Fitted neurons. Errors are (n, receptors) and relative, but for the last two, which are (n,).

    Unless the curves were known, the errors of gains are those of their ratios.
    """

    neurons: Neurons
    gain_errors: Array
    tau_errors: Array
    misfits: Array
    rest_errors: Array
    slot_errors: Array


class Fitter:
    """Fits neurons to some runs, starting from a guess of them.

    Parameters
    ----------
    bad_slots : (n, slots) True for those that pass nothing; by default the data sheet's
    knows_curves : keep the guess's curves and its further terms, as a drift check does

    Attributes
    ----------
    block : rows that span two time constants
    """

    def __init__(
        self,
        runs: Runs,
        guess: Neurons,
        info: DeviceInfo,
        bad_slots: Array | None = None,
        knows_curves: bool = False,
    ) -> None:
        self.runs = runs
        self.info = info
        self._guess = guess
        self._knows_curves = knows_curves
        stated = None if info.crossbar is None else info.crossbar.bad_slots
        self._bad_slots = stated if bad_slots is None else bad_slots
        self._basis = WeightMapBasis(info.top_level)
        n_receptors, n_shapes = guess.gains.shape[1], self._basis.shapes.shape[1]
        self.places = Unknowns.of(n_receptors, guess.curves.shape[1], n_shapes, runs.n_sites)
        self.alive = np.flatnonzero(guess.gains.any(1) & runs.rates.any(1))
        self.block = max(round(2 * info.nominal_tau / runs.row_width), 4)

    def problem(self, neuron: int, terms: Collection[str]) -> NeuronProblem:
        """Return one neuron's runs, as a model with these terms sees them."""
        runs, guess, places = self.runs, self._guess, self.places
        receptors, weights = runs.receptors[neuron], runs.weights[neuron].astype(float)
        if self._bad_slots is not None:
            weights *= ~self._bad_slots[neuron, runs.slots]
        effective, fits_map = weights, fits_weight_map(terms)
        if guess.weight_map is not None and (self._knows_curves or fits_map):
            effective = guess.weight_map.of_levels(receptors[..., None], weights)
        if guess.weight_map is not None and self._knows_curves:
            weights = effective * guess.weight_map.of_slots(neuron, runs.slots)
        by_shape = np.zeros((*receptors.shape, places.weight_map.stop - places.weight_map.start))
        if fits_map:
            is_own = receptors[..., None] == np.arange(guess.gains.shape[1])
            shapes = self._basis.at(weights).sum(2)
            by_shape = (is_own[..., None] * shapes[:, :, None]).reshape(by_shape.shape)
        inputs = NeuronInputs(
            runs.starts,
            runs.shares,
            runs.bin_width,
            runs.bins_per_row,
            receptors,
            runs.feed_rates * weights.sum(2),
            np.sign(guess.gains[neuron]),
            float(guess.top_rates[neuron]),
        )
        to_amounts = np.dstack([by_shape, runs.by_site(effective)]) * runs.feed_rates[..., None]
        return NeuronProblem(runs, neuron, places, inputs, to_amounts, self._trust(neuron))

    def _trust(self, neuron: int) -> Array:
        """Return (rows,), how much each counts.

        Under load, a neuron can overshoot its curve. And where it starts to fire, its membrane
        lags in ways that a further term of the synapses would be taken to explain.
        """
        shares = self.runs.rates[neuron] / self._guess.top_rates[neuron]
        if not self.runs.rounds.any():
            return np.ones(len(shares))
        smooth = uniform_filter1d(shares, 3)
        is_firing = minimum_filter1d(smooth, 3, origin=1) > LOW_SHARE
        return np.where(is_firing, 1, _ONSET_TRUST) * (maximum_filter1d(smooth, 3) < OVERSHOOT)

    def own_priors(self, neuron: int) -> Priors:
        """Return the priors of a neuron that shares nothing, and has no further terms to fit."""
        places, size = self.places, self.places.sites.stop
        means, deviations = self._start(neuron), np.zeros(size)
        if not self._knows_curves:
            is_plain = np.zeros(size, bool)
            for plain in (unknown.LOG_GAIN, unknown.LOG_LAG):
                is_plain[places.of_synapses(plain)] = True
            is_plain[places.curve] = is_plain[places.of_soma(unknown.REST)] = True
            means *= is_plain
            currents = np.linspace(-1, 1, self._guess.curves.shape[1])
            pinned = np.abs(currents - [[LOW_CURRENT], [TOP_CURRENT]]).argmin(1)
            shares = np.where(
                np.isin(np.arange(len(currents)), pinned), _PINNED_PRIOR, _CURVE_PRIOR
            )
            deviations[places.curve] = shares * self._guess.top_rates[neuron]
        deviations[places.of_synapses(unknown.LOG_GAIN)] = _GAIN_PRIOR
        deviations[places.of_synapses(unknown.LOG_LAG)] = _LAG_PRIOR
        deviations[places.of_soma(unknown.REST)] = _REST_PRIOR
        return Priors(means, deviations, np.full(size, -np.inf), np.full(size, np.inf))

    def _start(self, neuron: int) -> Array:
        """Return the unknowns of the guess, without its delays."""
        guess, places = self._guess, self.places
        start = np.zeros(places.sites.stop)
        synapses = start[places.synapses].reshape(-1, unknown.PER_SYNAPSE)
        synapses[:, unknown.LOG_GAIN] = np.log(np.abs(guess.gains[neuron]) + 1e-300)
        synapses[:, unknown.LOG_LAG] = np.log(guess.taus[neuron])
        synapses[:, unknown.SECOND_POLE :] = guess.synapse_terms[neuron]
        strength, tau = guess.adaptation[neuron]
        start[places.soma] = guess.rest[neuron], 0, strength * guess.top_rates[neuron], np.log(tau)
        start[places.curve] = guess.curves[neuron]
        if (
            guess.weight_map is not None
            and guess.weight_map.slot_factors.shape[1] == self.runs.n_sites
        ):
            start[places.sites] = guess.weight_map.slot_factors[neuron] - 1
        return start

    def first_unknowns(self, neuron: int, population: Population) -> Array:
        """Return where a fit starts: at the guess where it has a term, else at the population's."""
        start = self._start(neuron)
        return np.where((start == 0) & (population.first.deviations > 0), population.means, start)

    def prior(self, terms: Collection[str]) -> Population:
        """Return the population of a model with these terms, before any fit."""
        return Population.prior(frozenset(terms), self.places, self.info)

    def fit(
        self, population: Population, neuron: int, steps: int = MAX_STEPS
    ) -> tuple[NeuronProblem, RateFit]:
        """Fit one neuron of a population to all runs."""
        problem = self.problem(neuron, population.terms)
        priors = population.priors(self.own_priors(neuron))
        start = self.first_unknowns(neuron, population)
        return problem, problem.fit(priors, start, self.runs.is_inner, steps)

    def estimate(
        self,
        population: Population | None = None,
        each: Callable[[int, NeuronProblem, RateFit, Array], None] | None = None,
        steps: int = MAX_STEPS,
    ) -> Estimate:
        """Fit every neuron; by default with no further terms.

        `each` is called with each neuron, its problem, its fit and its receptors' misfits.
        """
        population = population or self.prior(())
        n, places = len(self._guess.rest), self.places
        unknowns = np.array([self._start(neuron) for neuron in range(n)])
        errors = np.full((3, *self._guess.gains.shape), np.nan)
        rest_errors, slot_errors = np.full((2, n), np.nan)

        def fit_one(neuron: int) -> None:
            problem, fit = self.fit(population, neuron, steps)
            unknowns[neuron], covariance = fit.unknowns, fit.covariance
            deviations, misfits = (
                np.sqrt(np.diag(covariance)),
                self._misfits(neuron, fit.residual * (problem.trust > 0)),
            )
            gain_errors = deviations[places.of_synapses(unknown.LOG_GAIN)]
            if not self._knows_curves:
                gains = places.of_synapses(unknown.LOG_GAIN)
                gain_errors = _against_best(covariance[gains, gains])
            errors[:, neuron] = (
                gain_errors,
                deviations[places.of_synapses(unknown.LOG_LAG)],
                misfits,
            )
            rest_errors[neuron] = deviations[places.of_soma(unknown.REST)]
            if sites := covariance[places.sites, places.sites].size:
                among = covariance[places.sites, places.sites]
                slot_errors[neuron] = np.sqrt(max(np.diag(among).mean() - among.sum() / sites, 0))
            if each is not None:
                each(neuron, problem, fit, misfits)

        for batch in track(batches(self.alive, _BATCH), "Fitting receptors", 0.15):
            map_in_threads(fit_one, batch.tolist())
        gain_errors, tau_errors, misfits = errors
        neurons = self._as_neurons(unknowns, population)
        return Estimate(neurons, gain_errors, tau_errors, misfits, rest_errors, slot_errors)

    def _as_neurons(self, unknowns: Array, population: Population) -> Neurons:
        guess, places, n = self._guess, self.places, len(unknowns)
        synapses = unknowns[:, places.synapses].reshape(n, -1, unknown.PER_SYNAPSE)
        rest, lead, adaptation, log_tau = unknowns[:, places.soma].T
        is_alive = np.isin(np.arange(n), self.alive)[:, None]
        return Neurons(
            gains=is_alive * np.sign(guess.gains) * np.exp(synapses[..., unknown.LOG_GAIN]),
            taus=np.exp(synapses[..., unknown.LOG_LAG]),
            delays=synapses[..., unknown.DELAY] - lead[:, None],
            rest=rest.copy(),
            curves=unknowns[:, places.curve].copy(),
            synapse_terms=synapses[..., unknown.SECOND_POLE :].copy(),
            adaptation=np.column_stack([adaptation / guess.top_rates, np.exp(log_tau)]),
            weight_map=guess.weight_map
            if self._knows_curves
            else self._weight_map(unknowns, population),
        )

    def _weight_map(self, unknowns: Array, population: Population) -> WeightMap | None:
        n_receptors = self._guess.gains.shape[1]
        weight_map = WeightMap.proportional(len(unknowns), n_receptors, self.info.top_level)
        if fits_weight_map(population.terms):
            mixes = population.means[self.places.weight_map].reshape(n_receptors, -1)
            weight_map = replace(
                weight_map, levels=self._basis.levels, values=self._basis.values(mixes)
            )
        if self.runs.slots is not None and self.runs.n_sites:
            factors = 1 + unknowns[:, self.places.sites]
            if self._bad_slots is not None:
                factors[self._bad_slots] = 0
            return replace(weight_map, slot_factors=factors)
        return None if weight_map.is_proportional else weight_map

    def _misfits(self, neuron: int, residual: Array) -> Array:
        """Return (receptors,): the slow error beyond spike noise, as a share of the response."""
        runs = self.runs
        window = self.block * runs.row_width
        misfits = np.zeros(len(self.info.nominal_taus))
        for receptor in np.unique(runs.receptor_of_row):
            rows = (runs.receptor_of_row == receptor) & runs.is_inner
            rates = runs.rates[neuron, rows].astype(float)
            errors = block_means(residual[rows, None], min(self.block, rows.sum()))
            noise = 1.5 * runs.irregularity[neuron] * rates.mean() / window + 0.2 / window**2
            misfits[receptor] = np.sqrt(max(np.mean(errors**2) - noise, 0)) / (rates.std() + 1e-300)
        return misfits


def _against_best(covariance: Array) -> Array:
    """Return the deviation of each logarithm less the best known other one, or else 0."""
    variances = np.diag(covariance)
    differences = variances + variances[:, None] - 2 * covariance
    if len(variances) == 1:
        return np.zeros(1)
    return np.sqrt(np.where(np.eye(len(variances)), np.inf, differences.clip(0)).min(1))
