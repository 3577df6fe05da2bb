"""Matching hardware ids between files and devices."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.text import first_few

# What a file leaves unnamed is called by its position, as in "scope:3", which is no address.
_POSITION = re.compile(r":\d+( \(.*\))?$")
_NEURON_NUMBER = re.compile(r"((.*[^a-z])?([iv]?syn(apse)?|neuron|nrn|cell|n|id)[ _#=-]*)?\d+\)?")
_PROBE = re.compile(r"[vi]\(([^()]+)\)")


def _plain(name: str) -> str:
    """Return an id in lower case, and without SPICE's V( ) or Cadence's leading slash."""
    name = name.strip().casefold()
    probe = _PROBE.fullmatch(name)
    return (probe[1] if probe else name).removeprefix("/")


def _last_number(name: str) -> str | None:
    if _POSITION.search(name):
        return None
    match = re.search(r"(\d+)\D*$", name[-40:])
    return None if match is None else match[1].lstrip("0") or "0"


def _distinct_numbers(ids: list[str]) -> list[str]:
    """Return each id's last number; nothing unless those tell all the ids apart."""
    numbers = [number for name in ids if (number := _last_number(name)) is not None]
    return numbers if len(set(numbers)) == len(ids) else []


def match_ids(wanted: Iterable[str], known: Iterable[str], by_number: bool = True) -> Array:
    """Return the position in `known` of each wanted id, or -1.

    Ids match if they are spelt alike, or else if only letter case or a probe's V( ) differs. Where
    none does, as with "syn_017" and "17", they are matched by their last number, if that tells them
    apart on both sides.
    """
    wanted, known = list(wanted), list(known)
    rows = _positions(wanted, known)
    if (rows < 0).any():
        plain_wanted, plain_known = list(map(_plain, wanted)), list(map(_plain, known))
        counts = Counter(plain_wanted) | Counter(plain_known)
        is_clear = np.array([counts[name] == 1 for name in plain_wanted])
        rows = np.where((rows < 0) & is_clear, _positions(plain_wanted, plain_known), rows)
    if by_number and (rows < 0).all():
        wanted_numbers, known_numbers = _distinct_numbers(wanted), _distinct_numbers(known)
        if wanted_numbers and known_numbers:
            return _positions(wanted_numbers, known_numbers)
    return rows


def guessed_matches(wanted: Array, known: Array, rows: Array) -> Array:
    """Return True where `match_ids` went by a number that may count something else than neurons."""
    is_by_number = (rows >= 0) & (match_ids(wanted, known, by_number=False) < 0)
    is_clear = [
        all(_NEURON_NUMBER.fullmatch(_plain(name)) for name in pair)
        for pair in zip(wanted, known[rows])
    ]
    return is_by_number & ~np.array(is_clear, bool)


def _positions(wanted: list[str], known: list[str]) -> Array:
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
