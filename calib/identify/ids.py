"""Matching hardware ids between files and devices."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from calib.base.arrays import Array


def _number(name: str) -> str | None:
    match = re.search(r"(\d+)\D*$", name[-40:])
    return match and (match[1].lstrip("0") or "0")


def match_ids(wanted: Iterable[str], known: Iterable[str]) -> Array:
    """Return the position in `known` of each wanted id, or -1.

    Where no id is spelt alike, as with "syn_017" and "17", ids are matched by their last number, if
    that tells them apart on both sides.
    """
    wanted, known = list(wanted), list(known)
    if not set(wanted) & set(known):
        numbers = [[_number(name) for name in side] for side in (wanted, known)]
        if all(
            None not in side and max(Counter(side).values(), default=1) == 1 for side in numbers
        ):
            wanted, known = ([str(number) for number in side] for side in numbers)
    place = {name: i for i, name in enumerate(known)}
    return np.array([place.get(name, -1) for name in wanted], int)
