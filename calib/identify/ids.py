"""Matching hardware ids between files and devices."""

import re
from collections.abc import Iterable

import numpy as np

from calib.base.arrays import Array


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
