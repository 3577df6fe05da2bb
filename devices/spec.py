"""Specs of the form ``NAME[,key=value...]``, which name devices and systems."""

import difflib
import importlib
import importlib.util
import inspect
import sys
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

from devices.errors import CalibError, InputError
from devices.textfile import require_file

_WORDS = {"true": True, "false": False, "none": None}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


class _Typed(str):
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
        options[key] = _Typed(value)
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
    if isinstance(value, _Typed):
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


def load_object(source: str, name: str) -> Any:
    """Return `name` from a Python file or module. This runs the user's code, as asked."""
    try:
        module = _load_file(source) if source.endswith(".py") else importlib.import_module(source)
    except CalibError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {source}: {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f'{source} has no "{name}"; {suggest(name, public)}')
    return getattr(module, name)


def _load_file(source: str) -> ModuleType:
    path = require_file(source).resolve()
    spec = importlib.util.spec_from_file_location(f"_calib_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # Dataclasses look their module up by name.
    sys.path.append(str(path.parent))  # As for a script, its neighbours can be imported.
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(str(path.parent))
    return module
