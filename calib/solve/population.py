"""One population's decoders, fitted to its steady rates at points that fill its range."""

import itertools
from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array, batches, take
from calib.base.ridge import Ridge
from calib.model.tuning import Tuning
from calib.solve.layout import Layout
from calib.solve.sampling import sample_points
from calib.systems.expansion import Expansion, Network

MAX_POINTS = 4096
_POINTS_IN_ONE_DIMENSION = 400
# Rates that memory holds at once, and that the processor's cache holds.
_MAX_ACTIVITIES = 2**27
_BLOCK_ACTIVITIES = 2**15
# An error that is a polynomial of low degree counts this many times more than any other.
SMOOTH_WEIGHT = 1000.0
# Fewer neurons than this cannot decode cubics.
_LEAST_FOR_CUBICS = 8


def spike_noise(activities: Array, irregularity: Array, lag: float) -> Array:
    """Return (n,), the deviation in Hz of spike trains behind a lowpass, at typical activities."""
    # A fast regular train leaves a sawtooth, and a slow or irregular one leaves shot noise.
    shot = activities[:256] / (2 * lag)
    sawtooth = 1 / (12 * lag**2)
    # A silent neuron makes none, but is given a little so that it is not leant on.
    regular = np.minimum(shot, sawtooth).mean(0) + 0.05 * sawtooth
    return np.sqrt(regular + irregularity * shot.mean(0))


def _smooth_basis(points: Array, n: int) -> Array:
    """Return orthonormal columns that span the cubics or, if `n` neurons are too few, the lines."""
    size = points.shape[1]
    has_cubics = size <= 4 and n >= _LEAST_FOR_CUBICS
    products = [
        points[:, list(factors)].prod(1)
        for degree in range(4 if has_cubics else 2)
        for factors in itertools.combinations_with_replacement(range(size), degree)
    ]
    return np.linalg.qr(np.array(products).T)[0]


class Population:
    """Its decoders d minimise mean |A d - y|^2 + ridge * sum (noise d)^2.

    Plain ridge shrinks what it decodes, and a loop turns any smooth error into a leak or a drift.
    So the smooth part of the error has a larger weight. Decoders are linear in y, so those of a sum
    are the sum of the decoders. All are returned as (targets, members), per Hz.

    Parameters
    ----------
    lag : the lowpass, in seconds, that spike noise is seen through
    network : given if each population decodes only its own part of that

    Attributes
    ----------
    represents : (D,) True for the values that it holds
    members : its neurons
    points, activities : (points, D), and the members' rates there in Hz
    noise : the deviation of each member's filtered spike train, in Hz
    """

    def __init__(
        self,
        layout: Layout,
        index: int,
        expansion: Expansion,
        tuning: Tuning,
        lag: float,
        network: Network | None = None,
        max_points: int = MAX_POINTS,
    ) -> None:
        self._index, self._expansion, self._network = index, expansion, network
        self.share = 1 / len(layout.groups)
        self.group = list(layout.groups[index])
        self.represents = np.isin(np.arange(layout.encoders.shape[1]), self.group)
        self.members = np.flatnonzero(layout.population == index)
        size = len(self.group)
        wanted = _POINTS_IN_ONE_DIMENSION * size**1.8
        count = min(wanted, max_points, _MAX_ACTIVITIES / len(self.members))
        self.points = sample_points(layout.groups[index], expansion.subspaces, int(count))
        if network is not None and size > 2:
            # Evenly spread points lie near the surface. These have the lengths of those in a disc.
            self.points *= np.linalg.norm(self.points, axis=1, keepdims=True) ** (size / 2 - 1)
        tuning = take(tuning.static, self.members)
        scaled_encoders = layout.encoders[self.members].T * layout.scale[self.members]
        self.activities = np.empty((len(self.points), len(self.members)))
        rows = max(_BLOCK_ACTIVITIES // len(self.members), 1)
        for points, rates in zip(batches(self.points, rows), batches(self.activities, rows)):
            rates[:] = tuning.at(points @ scaled_encoders)
        self.noise = spike_noise(self.activities, tuning.irregularity, lag)
        self._smooth = _smooth_basis(self.points[:, self.group], len(self.members))
        design = self._weighted(self.activities)
        design /= self.noise
        self._ridge = Ridge(design)

    def _weighted(self, columns: Array) -> Array:
        weighted = self._smooth @ ((np.sqrt(SMOOTH_WEIGHT) - 1) * self._smooth.T @ columns)
        weighted += columns
        return weighted

    def decoders(self, targets: Array, ridge: float) -> Array:
        """Return the decoders of `targets`, (points, targets)."""
        return self._ridge.solve(self._weighted(targets), ridge * len(targets)).T / self.noise

    def target(self, function: Callable[[Array], Array], constant: Array | float) -> Array:
        """Return this population's term of a function that is a sum over populations.

        `constant` says how much of each output's value at zero this population supplies.
        """
        return function(self.points) - (1 - constant) * function(np.zeros_like(self.points[:1]))

    def derivative_decoders(self, ridge: float) -> Array:
        """Return (k + 1, D, members), for its terms of the system's derivatives."""
        if self._network is not None:
            return self._combined(self._network.to_derivatives, ridge)
        targets = self.target(self._expansion.derivatives, self.represents)
        decoders = self.decoders(targets.reshape(len(targets), -1), ridge)
        return decoders.reshape(*targets.shape[1:], -1)

    def output_decoders(self, ridge: float) -> Array:
        """Return those of its terms of the system's outputs."""
        if self._network is not None:
            return self._combined(self._network.to_outputs, ridge)
        return self.decoders(self.target(self._expansion.output, self.share), ridge)

    def value_decoders(self, ridge: float) -> Array:
        """Return (D, members), for the represented values."""
        decoders = np.zeros((len(self.represents), len(self.members)))
        decoders[self.group] = self.decoders(self.points[:, self.group], ridge)
        return decoders

    def _combined(self, matrix: Array, ridge: float) -> Array:
        """So the work grows with a network's connections, and not with the square of its size."""
        assert self._network is not None
        part = self._network.parts[self._index]
        own = self.decoders(part.function(self.points[:, part.values]), ridge)
        return matrix[..., part.columns] @ own
