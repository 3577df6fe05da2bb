"""Building and multiplying sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from calib.base.arrays import Array


class SparseEntries:
    """A sparse matrix that is filled block by block, before its size is known."""

    def __init__(self) -> None:
        self._parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

    def add(self, rows: Array, columns: Array, block: Any) -> None:
        entries = sparse.coo_array(block)
        self._parts.append((entries.data, rows[entries.row], columns[entries.col]))

    def matrix(self, n_rows: int, n_columns: int) -> Any:
        data, rows, columns = map(np.concatenate, zip(*self._parts))
        return sparse.csr_array((data, (rows, columns)), shape=(n_rows, n_columns))


# Below this many entries, a dense product is quicker than a sparse one.
_DENSE_ENTRIES = 20_000


def quick_matrix(matrix: Any) -> Any:
    """Return a sparse matrix in the form that multiplies fastest."""
    return (
        matrix.toarray() if matrix.shape[0] * matrix.shape[1] < _DENSE_ENTRIES else matrix.tocsr()
    )


def used_rows(matrix: Any) -> Array:
    """Return the rows of a sparse matrix that hold anything."""
    return np.flatnonzero(np.diff(matrix.tocsr().indptr))


def summed(matrices: list[Any]) -> Any:
    """Add sparse matrices all at once; one by one, it would take quadratic time."""
    parts = [matrix.tocoo() for matrix in matrices]
    data, rows, columns = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("data", "row", "col")
    )
    total = sparse.csr_array((data.astype(float), (rows, columns)), shape=parts[0].shape)
    total.eliminate_zeros()
    total.sort_indices()
    return total
