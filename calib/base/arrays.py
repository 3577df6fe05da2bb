"""The array type, and operations on frozen dataclasses of arrays that have one row a neuron."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:  # A driver's NumPy may be older than `numpy.typing`.
    Array = np.ndarray

Record = TypeVar("Record")
Items = TypeVar("Items", Array, list)

# Field metadata for an array that all neurons share.
SHARED = {"shared": True}


def _per_neuron_fields(record: Any) -> list[str]:
    names = []
    for field in fields(record):
        value = getattr(record, field.name)
        has_rows = isinstance(value, np.ndarray) or is_dataclass(value)
        if has_rows and not field.metadata.get("shared"):
            names.append(field.name)
    return names


def take(record: Record, rows: Array | slice | list[int]) -> Record:
    """Return the record for some neurons only."""
    whole: Any = record
    if isinstance(whole, np.ndarray):
        return whole[rows]  # type: ignore[return-value]
    parts = {name: take(getattr(whole, name), rows) for name in _per_neuron_fields(whole)}
    return replace(whole, **parts)


def join(parts: Sequence[Record]) -> Record:
    """Return one record for the neurons of all `parts`, in order."""
    first: Any = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)  # type: ignore[arg-type, return-value]
    joined = {
        name: join([getattr(part, name) for part in parts]) for name in _per_neuron_fields(first)
    }
    return replace(first, **joined)


def put(record: Record, count: int, rows: Array, new: Record) -> Record:
    """Return a record of `count` neurons with `rows` replaced by those of `new`."""
    order = np.arange(count)
    order[rows] = count + np.arange(len(rows))
    return take(join([record, new]), order)


def batches(items: Items, size: int) -> list[Items]:
    """Split `items` into runs of at most `size`."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def rank_in_class(classes: Array) -> Array:
    """Return how many earlier entries are of the same class."""
    order = np.argsort(classes, kind="stable")
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(classes[order], classes[order])
    return ranks


def thinning(length: int, most: int) -> slice:
    """Return a slice that takes evenly spaced items, no more than `most` of `length`."""
    return slice(None, None, 1 + length // most)


def ceil_divide(numerator: int, denominator: int) -> int:
    """Return the quotient of two whole numbers, rounded up."""
    return -(-numerator // denominator)


def leading_vectors(matrix: Array, count: int) -> Array:
    """Return the `count` leading right singular vectors of `matrix`, as columns."""
    from scipy.linalg import eigh

    gram = (matrix.T @ matrix).astype(float)
    return eigh(gram, subset_by_index=(max(len(gram) - count, 0), len(gram) - 1))[1]


def block_means(signal: Array, block: int) -> Array:
    """Return the mean of every `block` rows of `signal`, (steps, columns), leaving out any rest."""
    rows = len(signal) // block
    return signal[: rows * block].reshape(rows, block, signal.shape[1]).mean(1)
