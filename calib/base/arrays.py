"""Operations on results, which are frozen dataclasses of arrays with one row a neuron."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Result = TypeVar("Result")

# Field metadata for an array that all neurons share.
SHARED = {"shared": True}


def _rows(result: Any) -> list[str]:
    return [
        field.name
        for field in fields(result)
        if not field.metadata.get("shared")
        and (isinstance(value := getattr(result, field.name), np.ndarray) or is_dataclass(value))
    ]


def take(result: Result, rows: Array | slice | list[int]) -> Result:
    """Return the result for some neurons only."""
    whole: Any = result
    if isinstance(whole, np.ndarray):
        return whole[rows]  # type: ignore[return-value]
    return replace(whole, **{name: take(getattr(whole, name), rows) for name in _rows(whole)})


def join(parts: Sequence[Result]) -> Result:
    """Return one result for the neurons of all `parts`, in order."""
    first: Any = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)  # type: ignore[arg-type, return-value]
    return replace(
        first, **{name: join([getattr(p, name) for p in parts]) for name in _rows(first)}
    )


def put(result: Result, count: int, rows: Array, new: Result) -> Result:
    """Return a result of `count` neurons with `rows` replaced by those of `new`."""
    order = np.arange(count)
    order[rows] = count + np.arange(len(rows))
    return take(join([result, new]), order)


def batches(items: Array, size: int) -> list[Array]:
    """Split `items` into runs of at most `size`."""
    return [items[start : start + size] for start in range(0, len(items), size)]
