"""Turning users' numbers into arrays, with errors that name what is wrong."""

from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError


def as_numbers(name: str, values: Any) -> Array:
    """Return `values` as an array of finite floats."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"the rows of {name} differ in length.") from error
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold only finite real numbers, without quotes.")
    return array.astype(float)


def as_vector(name: str, values: Any, size: int) -> Array:
    """Return (size,), from that many numbers or from one for all."""
    array = as_numbers(name, values)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or a list of {size}.")
    return np.broadcast_to(array, size).copy()
