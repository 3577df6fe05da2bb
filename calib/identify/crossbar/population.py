"""What a chip's neurons have in common: a nonlinear mixed-effects model.

Each neuron's unknown is drawn from a normal distribution whose mean and deviation are the chip's.
Those are found from the neurons' linearised fits, as by Lindstrom and Bates (1990). Deviations
follow MacKay's fixed-point rule. A single neuron then needs to show only how it differs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.base.least_squares import Priors, bounded_step
from calib.identify.crossbar import terms as unknown
from calib.identify.crossbar.rate_fit import RateFit
from calib.identify.crossbar.terms import Unknowns, priors_of_terms
from devices.data_sheets import DeviceInfo

_ITERATIONS = 8
# What all neurons share exactly is given this share of its prior's deviation between them.
_ALIKE = 2e-3
# The mean of an unknown has a prior this many times as wide as neurons may differ.
_MEAN_PRIOR = 3.0
# The deviation of single connections, until it has been measured.
_SITE_PRIOR = 0.15


@dataclass(frozen=True, eq=False)
class Population:
    """The distribution of the unknowns that are pooled. Arrays have an entry for each unknown.

    Attributes
    ----------
    first : the priors before any fit. Unknowns that are not pooled have a deviation of 0.
    is_alike : True for what is the same in every neuron
    """

    terms: frozenset[str]
    places: Unknowns
    first: Priors
    is_alike: Array
    means: Array
    deviations: Array

    @classmethod
    def prior(cls, terms: frozenset[str], places: Unknowns, info: DeviceInfo) -> "Population":
        """Return the population of a model with these `terms`, before any fit."""
        size, known = places.sites.stop, priors_of_terms(places, info)
        first = Priors(
            np.zeros(size), np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        )
        is_alike = np.zeros(size, bool)
        for where, prior, alike in (pooled for term in terms for pooled in known[term]):
            for values, value in zip((*first, is_alike), (*prior, alike)):
                values[where] = value
        first.deviations[places.sites] = _SITE_PRIOR
        return cls(terms, places, first, is_alike, first.means, first.deviations)

    def starting_from(self, other: "Population") -> "Population":
        """Return this population with what `other` has found, where both pool an unknown."""
        shared = slice(min(self.places.sites.start, other.places.sites.start))
        in_both = np.flatnonzero(self.first.deviations[shared] * other.first.deviations[shared])
        means, deviations = self.means.copy(), self.deviations.copy()
        means[in_both], deviations[in_both] = other.means[in_both], other.deviations[in_both]
        deviations[self.places.sites] = other.site_scatter or _SITE_PRIOR
        # What was held at a bound may now leave it.
        is_bound = np.isclose(means, self.first.low) | np.isclose(means, self.first.high)
        return replace(
            self, means=means, deviations=np.where(is_bound, self.deviations, deviations)
        )

    @property
    def without_effect(self) -> Array:
        """The values at which each term does nothing."""
        values = np.clip(0, self.first.low, self.first.high)
        at_tau = self.places.of_soma(unknown.LOG_ADAPTATION_TAU)
        values[at_tau] = self.means[at_tau]
        return values

    @cached_property
    def pooled(self) -> Array:
        """The places of the unknowns that are pooled."""
        return np.flatnonzero(self.first.deviations)

    @property
    def site_scatter(self) -> float:
        """The deviation of single connections; 0 if the runs have no sites."""
        return float(self.deviations[self.places.sites].max(initial=0))

    def priors(self, own: Priors) -> Priors:
        """Return a neuron's priors: its `own`, but for the unknowns that are pooled."""
        common = self.means, self.deviations, self.first.low, self.first.high
        is_pooled = self.first.deviations > 0
        return Priors._make(np.where(is_pooled, *pair) for pair in zip(common, own))

    def updated(self, fits: Sequence[RateFit]) -> "Population":
        """Return the likeliest population, given fits of some neurons."""
        pooled = self.pooled
        if not len(pooled) or not fits:
            return self
        unit = self.first.deviations[pooled]
        grams, moments = map(np.array, zip(*map(self._marginal, fits)))
        grams, moments = grams * unit * unit[:, None], moments * unit
        is_site, is_alike = pooled >= self.places.sites.start, self.is_alike[pooled]
        has_mean = np.flatnonzero(~is_site)
        first_means = self.first.means[pooled] / unit
        bounds = self.first.low[pooled] / unit, self.first.high[pooled] / unit
        mean_prior = np.where(is_alike, 1, _MEAN_PRIOR**-2)[has_mean]
        means, deviations = first_means.copy(), self.deviations[pooled] / unit
        for _ in range(_ITERATIONS):
            deviations[is_alike] = _ALIKE
            # With a deviation S and a neuron's Gram matrix A, this is the inverse of (1 + A S^2).
            shrink = np.linalg.inv(np.eye(len(pooled)) + grams * deviations**2)
            weights, pulls = shrink @ grams, (shrink @ moments[..., None])[..., 0]
            total = weights.sum(0)[np.ix_(has_mean, has_mean)] + np.diag(mean_prior)
            pull = pulls.sum(0)[has_mean] + mean_prior * first_means[has_mean]
            room = (bound[has_mean] for bound in bounds)
            means[has_mean] = bounded_step((total + total.T) / 2, pull, *room)
            squares = np.square(pulls - weights @ means).sum(0)
            informed = np.einsum("nkk->k", weights)
            squares[is_site], informed[is_site] = squares[is_site].sum(), informed[is_site].sum()
            deviations *= np.sqrt((squares + 1e-9) / (informed.clip(0) + 1e-9))
            deviations = deviations.clip(_ALIKE, _MEAN_PRIOR)
            # No neuron can lie beyond a bound, so a mean at one leaves them no room to differ.
            deviations[(means <= bounds[0]) | (means >= bounds[1])] = _ALIKE
        deviations[is_alike] = _ALIKE
        new_means, new_deviations = self.means.copy(), self.deviations.copy()
        new_means[pooled], new_deviations[pooled] = means * unit, deviations * unit
        return replace(self, means=new_means, deviations=new_deviations)

    def _marginal(self, fit: RateFit) -> tuple[Array, Array]:
        """Return the Gram matrix and the moments of the pooled unknowns alone."""
        is_pooled = np.isin(fit.free, self.pooled)
        own, common = np.flatnonzero(~is_pooled), np.flatnonzero(is_pooled)
        across = fit.precision[np.ix_(own, common)]
        follow = np.linalg.solve(fit.precision[np.ix_(own, own)], across)
        gram = fit.data.gram[np.ix_(common, common)] - across.T @ follow
        gradient = fit.data.gradient[common] - follow.T @ fit.gradient[own]
        return gram, gradient + gram @ fit.unknowns[self.pooled]

    def moved(self, fit: RateFit) -> Array:
        """Return the unknowns that a fit would have in this population."""
        unknowns = fit.unknowns.copy()
        unknowns[fit.free] += fit.under(self.priors(fit.priors))[0]
        return unknowns
