"""Checking the options in a spec or a file against the function that takes them."""

from __future__ import annotations

import inspect
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from calib.base.errors import InputError
from calib.base.specs import SpecText, require_keys

_KEYWORDS = {"true": True, "false": False, "none": None}
_TYPE_NAMES = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def bind_options(owner: str, factory: Callable[..., Any], options: Mapping[str, Any]) -> dict:
    """Return `options` as keyword arguments for `factory`, checked against its signature."""
    parameters = inspect.signature(factory).parameters
    named = [p.name for p in parameters.values() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    takes_any_keyword = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    if not takes_any_keyword:
        require_keys(owner, options, named)
    for name in named:
        if parameters[name].default is inspect.Parameter.empty and name not in options:
            raise InputError(f'{owner} needs the option "{name}".')
    return {
        key: _convert(f"{key} of {owner}", value, _accepted_types(parameters.get(key)))
        for key, value in options.items()
    }


def _accepted_types(parameter: inspect.Parameter | None) -> tuple[Any, ...]:
    """Return the members of a parameter's annotation; none if any value will do."""
    if parameter is None:
        return ()
    annotation = parameter.annotation
    if annotation is parameter.empty:
        # Without an annotation, a default that is text says that the option is.
        return (str,) if isinstance(parameter.default, str) else ()
    if isinstance(annotation, str):  # A postponed annotation, which is never evaluated.
        members = annotation.split(" | ")
        simple = tuple(kind for kind in _TYPE_NAMES if kind.__name__ in members)
        return (*simple, type(None)) if "None" in members else simple
    return typing.get_args(annotation) or (annotation,)


def _convert(name: str, value: Any, accepted: tuple[Any, ...]) -> Any:
    """Return `value` as one of the `accepted` types. Only simple types are checked."""
    if isinstance(value, SpecText):
        value = str(value) if accepted[:1] == (str,) else _literal(value)
    simple = [kind for kind in accepted if kind in _TYPE_NAMES]
    if not simple or type(value) in accepted:
        return value
    for kind in sorted(simple, key=lambda kind: kind is bool):
        if _converts(value, kind):
            return kind(value)
    if any(kind not in (*_TYPE_NAMES, type(None)) for kind in accepted):
        return value
    raise InputError(f"{name} must be {_TYPE_NAMES[simple[0]]}, not {value!r}.")


def _converts(value: Any, kind: type) -> bool:
    """Numbers convert where nothing is lost: 2.0 is an int, and 1 is true. Text does not."""
    if kind is str or isinstance(value, bool) or not isinstance(value, (int, float)):
        return isinstance(value, str) and kind is str
    with suppress(OverflowError, ValueError):
        return kind(value) == value or kind is float
    return False


def _literal(text: str) -> Any:
    """Return the number or keyword that `text` spells, or else the text itself."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _KEYWORDS.get(text.lower(), str(text))
