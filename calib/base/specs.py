"""Specs of the form ``NAME[,key=value...]``, which name devices and systems."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Collection, Iterable
from typing import Any

from calib.base.errors import InputError

_OPTION = re.compile(r"\s*[\w-]+\s*=")
# A folder separator, or a file's ending.
_PATH_END = re.compile(r"[/\\]|\.[A-Za-z]\w*\s*$")
# A file's path may hold one comma fewer than this.
_MAX_PATH_PARTS = 32


class SpecText(str):
    """Text from a spec, whose type is settled by the parameter that takes it."""


def parse_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """Split a spec into its name and its options. A path in it may hold commas."""
    name, pairs = _split_off_name(spec.split(","))
    if not name:
        raise InputError(f'"{spec}" has no name; write NAME or NAME,key=value.')
    options: dict[str, Any] = {}
    for pair in filter(None, _with_whole_paths(pairs)):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals and value):
            hint = " (write decimals with a point)" if pair.isdigit() else ""
            raise InputError(f'"{pair}" in "{spec}" is not key=value{hint}.')
        if key in options:
            raise InputError(f'"{key}" is given twice in "{spec}".')
        options[key] = SpecText(value)
    return name, options


def split_object(name: str) -> tuple[str, str]:
    """Split ``SOURCE:object``. The object is empty if there is none, as in ``C:\\chip.py``."""
    source, colon, attribute = name.rpartition(":")
    return (source, attribute) if colon and attribute.isidentifier() else (name, "")


def _split_off_name(parts: list[str]) -> tuple[str, list[str]]:
    """Return the name, which runs on over commas as far as the file that it names, and the rest."""
    follows_option = False
    for count, part in enumerate(parts[:_MAX_PATH_PARTS], 1):
        name = ",".join(parts[:count]).strip()
        source = split_object(name)[0]
        follows_option |= count > 1 and bool(_OPTION.match(part))
        is_named_like_a_file = source.lower().endswith((".py", ".toml")) and not follows_option
        if is_named_like_a_file or ("." in source and os.path.isfile(source)):
            return name, parts[count:]
    return parts[0].strip(), parts[1:]


def _with_whole_paths(parts: list[str]) -> list[str]:
    """Return the options, with each path that was cut at a comma joined again."""
    runs: list[list[str]] = []
    for part in parts:
        if _OPTION.match(part) or not runs:
            runs.append([])
        runs[-1].append(part)
    options = []
    for run in runs:
        whole = ",".join(run).strip(", ")
        is_path = _PATH_END.search(",".join(run[1:])) or os.path.exists(whole.partition("=")[2])
        options += [whole] if is_path else [part.strip() for part in run]
    return options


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
