"""Matching hardware ids between files and devices."""

import re
from collections.abc import Iterable

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.text import first_few


def _last_number(name: str) -> str | None:
    match = re.search(r"(\d+)\D*$", name[-40:])
    return None if match is None else match[1].lstrip("0") or "0"


def _distinct_numbers(ids: list[str]) -> list[str]:
    """Return each id's last number; nothing unless those tell all the ids apart."""
    numbers = [number for name in ids if (number := _last_number(name)) is not None]
    return numbers if len(set(numbers)) == len(ids) else []


def match_ids(wanted: Iterable[str], known: Iterable[str]) -> Array:
    """Return the position in `known` of each wanted id, or -1.

    Where no id is spelt alike, as with "syn_017" and "17", ids are matched by their last number, if
    that tells them apart on both sides.
    """
    wanted, known = list(wanted), list(known)
    if not set(wanted) & set(known):
        wanted_numbers, known_numbers = _distinct_numbers(wanted), _distinct_numbers(known)
        if wanted_numbers and known_numbers:
            wanted, known = wanted_numbers, known_numbers
    position = {name: i for i, name in enumerate(known)}
    return np.array([position.get(name, -1) for name in wanted], int)


def rows_for(wanted: Array, known: Array, what: str) -> Array:
    """Return the position in `known` of each wanted id, for two lists of one driver's neurons.

    A driver that names no neurons numbers them by position. If one list is such, both are taken to
    be in the same order. `what` names the owner of `known` in the message.
    """
    if np.array_equal(wanted, known):
        return np.arange(len(known))
    rows = match_ids(wanted, known)
    if len(wanted) == len(known):
        if (rows >= 0).all() and set(wanted) == set(known):
            return rows
        positions = np.arange(len(known))
        if any(np.array_equal(ids, positions.astype(str)) for ids in (wanted, known)):
            return positions
    if (rows >= 0).all():
        return rows
    raise InputError(
        f'{what} has no neuron "{wanted[np.argmin(rows)]}"; its hardware ids are '
        f"{first_few(known, 3)}. Open the same neurons, or calibrate these into a new board file."
    )
