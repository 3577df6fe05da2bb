"""Ridge regression."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from calib.base.arrays import Array


class Ridge:
    """Minimises |design x - targets|^2 + penalty |x|^2, for any targets and penalties.

    It works in the smaller of the design's two spaces, so many columns never make a large matrix.
    """

    def __init__(self, design: Array) -> None:
        self._design = design
        self._is_wide = len(design) < design.shape[1]
        self._gram = design @ design.T if self._is_wide else design.T @ design
        self._factors: dict[float, tuple[Array, bool]] = {}

    def solve(self, targets: Array, penalty: float = 1.0) -> Array:
        """Return x, (columns, ...), for `targets`, (rows, ...)."""
        if self._is_wide:
            return self._design.T @ self._gram_solve(targets, penalty)
        return self._gram_solve(self._design.T @ targets, penalty)

    def divide(self, right: Array, penalty: float = 1.0) -> Array:
        """Return (design' design + penalty)^-1 `right`, which is (columns, ...)."""
        if self._is_wide:
            return (right - self.solve(self._design @ right, penalty)) / penalty
        return self._gram_solve(right, penalty)

    def _gram_solve(self, right: Array, penalty: float) -> Array:
        if penalty not in self._factors:  # Only the latest is kept, since they are large.
            matrix = self._gram.copy().T  # It is symmetric, and LAPACK works in this order.
            matrix[np.diag_indices_from(matrix)] += penalty
            self._factors = {
                penalty: cho_factor(matrix, True, overwrite_a=True, check_finite=False)
            }
        return cho_solve(self._factors[penalty], right, check_finite=False)
