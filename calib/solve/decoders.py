"""Regularised least squares for decoders: one factorization serves every target."""

import itertools

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from calib.base.arrays import Array

# Multiples of the measured spike noise that cross-validation chooses from.
_CANDIDATES = (0.25, 1.0, 4.0, 16.0)
# With fewer degrees of freedom than this for each point, held-out error is close to the fitted one.
_FREEDOM_PER_POINT = 1 / 3
# The share of a polynomial that plain ridge must keep for its constraint to be imposed.
_DECODABLE = 0.5


def smooth_basis(points: Array) -> Array:
    """Return orthonormal columns that span the cubics or, in many dimensions, the lines."""
    size = points.shape[1]
    products = [
        points[:, list(factors)].prod(1)
        for degree in range(4 if size <= 4 else 2)
        for factors in itertools.combinations_with_replacement(range(size), degree)
    ]
    return np.linalg.qr(np.array(products).T)[0]


class DecoderSolver:
    """Minimises mean |A d - y|^2 + ridge * sum (noise d)^2, leaving no smooth error.

    Plain ridge shrinks what it decodes, and a recurrent loop turns any smooth error into a leak or
    a drift. So the error is made orthogonal to polynomials of low degree. That constraint is linear
    in y, so decoders of a sum are still the sum of the decoders.

    Parameters
    ----------
    activities : (points, n) in Hz
    points : (points, dimensions), where the activities were taken
    noise : (n,) the deviation of each neuron's filtered spike train, in Hz
    """

    def __init__(self, activities: Array, points: Array, noise: Array) -> None:
        self._noise = noise
        self._a = activities / noise
        self._smooth = smooth_basis(points)
        # Work in the smaller of the two spaces, so that many neurons never make an n x n matrix.
        self._dual = len(points) <= len(noise)
        # Only its lower triangle is computed, and ever read.
        self._gram = dsyrk(1.0, self._a.T, trans=self._dual, lower=True)
        self.ridge = 1.0
        self._factors: dict[float, tuple] = {}

    def choose_ridge(self, targets: Array, memory: float = 1.0) -> float:
        """Choose `ridge` for `targets` by `memory` times distortion, plus spike noise.

        A ridge of 1 / `memory` minimises just that on the given points. Only a fit with too few
        points for its freedom can do better on others, so only that one is cross-validated.
        """
        self.ridge = 1 / memory
        if self._degrees_of_freedom() > _FREEDOM_PER_POINT * len(self._a):
            self.ridge = self._cross_validate(targets, memory)
        return self.ridge

    def _degrees_of_freedom(self) -> float:
        """Return the trace of the hat matrix, by Hutchinson's estimator."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(self._gram), 2))
        solved = cho_solve(self._cholesky(self.ridge), probes, check_finite=False)
        return len(self._gram) - self.ridge * len(self._a) * float((probes * solved).sum(0).mean())

    def _cholesky(self, ridge: float) -> tuple:
        if ridge not in self._factors:  # Only the latest is kept, since they are large.
            self._factors = {ridge: _factor(self._gram, ridge * len(self._a))}
        return self._factors[ridge]

    def _cross_validate(self, targets: Array, memory: float) -> float:
        from sklearn.model_selection import KFold

        a = self._a
        gram = self._gram
        scores = np.zeros(len(_CANDIDATES))
        folds = list(KFold(4).split(a))
        # A large problem has enough points in one fold.
        for train, test in folds if len(gram) <= 256 else folds[-1:]:
            part = gram[np.ix_(train, train)] if self._dual else gram - a[test].T @ a[test]
            known = np.zeros_like(targets)
            known[train] = targets[train]
            right = targets[train] if self._dual else a.T @ known
            for index, ridge in enumerate(_CANDIDATES):
                factor = _factor(part, ridge / memory * len(train))
                found = cho_solve(factor, right, check_finite=False)
                if self._dual:
                    known[train] = found
                    found = a.T @ known
                error = a[test] @ found - targets[test]
                scores[index] += memory * (error**2).mean(0).sum() + (found**2).sum()
        return _CANDIDATES[int(np.argmin(scores))] / memory

    def factorize(self, ridge: float | None = None) -> "Factorization":
        """Return the factorization for `ridge`, by default the chosen one."""
        factor = self._cholesky(ridge or self.ridge)
        return Factorization(self._a, self._noise, self._smooth, factor, self._dual)


class Factorization:
    """Solves for any targets at the cost of two triangular solves."""

    def __init__(self, a: Array, noise: Array, smooth: Array, factor: tuple, dual: bool) -> None:
        self._a = a
        self._noise = noise
        self._smooth = smooth
        self._factor = factor
        self._dual = dual
        self._moments = smooth.T @ a
        smooth_decoders = self._ridge_solve(smooth)
        # What these neurons could only decode with huge weights is left to the plain ridge.
        gains, directions = np.linalg.eigh(self._moments @ smooth_decoders)
        decodable = gains > _DECODABLE
        directions = directions[:, decodable]
        self._constraint_update = smooth_decoders @ (directions / gains[decodable]) @ directions.T

    def _ridge_solve(self, targets: Array) -> Array:
        if self._dual:
            return self._a.T @ cho_solve(self._factor, targets, check_finite=False)
        return cho_solve(self._factor, self._a.T @ targets, check_finite=False)

    def solve(self, targets: Array) -> Array:
        """Return decoders (targets, n), per Hz, for `targets`, (points, targets)."""
        found = self._ridge_solve(targets)
        found += self._constraint_update @ (self._smooth.T @ targets - self._moments @ found)
        return found.T / self._noise

    def errors(self, targets: Array) -> tuple[float, float]:
        """Return the mean squares of distortion and of spike noise, summed over `targets`."""
        found = (self.solve(targets) * self._noise).T
        return float(((self._a @ found - targets) ** 2).mean(0).sum()), float((found**2).sum())


def _factor(gram: Array, ridge: float) -> tuple:
    matrix = gram.copy(order="F")  # The order that LAPACK works in.
    matrix[np.diag_indices_from(matrix)] += ridge
    return cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
