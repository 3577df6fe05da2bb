"""Checking the options in a spec or a file against the function that takes them."""

import inspect
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from calib.base.errors import InputError
from calib.base.specs import SpecText, require_keys

_WORDS = {"true": True, "false": False, "none": None}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def bind_options(owner: str, factory: Callable[..., Any], options: Mapping[str, Any]) -> dict:
    """Return `options` as keyword arguments for `factory`, checked against its signature."""
    parameters = inspect.signature(factory).parameters
    named = [p.name for p in parameters.values() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    if all(p.kind != p.VAR_KEYWORD for p in parameters.values()):
        require_keys(owner, options, named)
    for name in named:
        if parameters[name].default is inspect.Parameter.empty and name not in options:
            raise InputError(f'{owner} needs the option "{name}".')
    return {
        key: _convert(f"{key} of {owner}", value, _kind_of(parameters.get(key)))
        for key, value in options.items()
    }


def _kind_of(parameter: inspect.Parameter | None) -> Any:
    """Return the annotation; without one, a default that is text says that the option is."""
    if parameter is None:
        return None
    untyped = parameter.annotation is parameter.empty
    return str if untyped and isinstance(parameter.default, str) else parameter.annotation


def _convert(name: str, value: Any, annotation: Any) -> Any:
    kinds = typing.get_args(annotation) or (annotation,)
    if isinstance(annotation, str):  # Postponed annotations.
        kinds = tuple(kind for kind in _KINDS if kind.__name__ in annotation.split(" | "))
    if isinstance(value, SpecText):
        value = str(value) if kinds[:1] == (str,) else _literal(value)
    wanted = [kind for kind in kinds if kind in _KINDS]
    if not wanted or type(value) in wanted or (value is None and "None" in str(annotation)):
        return value
    if type(value) is int and float in wanted and abs(value) < 1e300:
        return float(value)
    if type(value) is float and int in wanted and value.is_integer():
        return int(value)
    if type(value) is int and bool in wanted and value in (0, 1):
        return bool(value)
    if any(kind not in _KINDS and kind is not type(None) for kind in kinds):
        return value
    raise InputError(f"{name} must be {_KINDS[wanted[0]]}, not {value!r}.")


def _literal(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), str(text))
