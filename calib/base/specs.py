"""Specs of the form ``NAME[,key=value...]``, which name devices and systems."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any

from calib.base.errors import InputError


class SpecText(str):
    """Text from a spec, whose type is settled by the parameter that takes it."""


def parse_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """Split a spec into its name and its options."""
    name, *pairs = (part.strip() for part in spec.split(","))
    if not name:
        raise InputError(f'"{spec}" has no name; write NAME or NAME,key=value.')
    options: dict[str, Any] = {}
    for pair in filter(None, pairs):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals and value):
            hint = " (write decimals with a point)" if pair.isdigit() else ""
            raise InputError(f'"{pair}" in "{spec}" is not key=value{hint}.')
        if key in options:
            raise InputError(f'"{key}" is given twice in "{spec}".')
        options[key] = SpecText(value)
    return name, options


def suggest(word: str, known: Collection[str]) -> str:
    """Return the end of an error message that lists what `word` could have been."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, n=1)
    guess = f'did you mean "{lowered[close[0]]}"? ' if close else ""
    return f"{guess}Known: {', '.join(known) or 'none'}."


def require_keys(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse any key that is not known, since a misspelt one would pass for a default."""
    for key in given:
        if key not in known:
            raise InputError(f'{owner} has no option "{key}"; {suggest(key, known)}')
