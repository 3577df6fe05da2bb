"""Where in a script each Nengo object was made, and how messages name it."""

import inspect
import itertools
import os
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import nengo

from calib.base.errors import InputError
from calib.base.text import first_few


class _Origin(NamedTuple):
    serial: int
    place: str


_ORIGINS: weakref.WeakKeyDictionary[Any, _Origin] = weakref.WeakKeyDictionary()
_COUNTER = itertools.count()


@contextmanager
def recording_origins() -> Iterator[None]:
    """Note the order and the line of objects as they join networks. Nengo keeps neither."""
    original = nengo.Network.__dict__["add"]

    def add(item: Any) -> None:
        original.__func__(item)
        _ORIGINS.setdefault(item, _Origin(next(_COUNTER), _users_line()))

    nengo.Network.add = staticmethod(add)
    try:
        yield
    finally:
        nengo.Network.add = original


def _users_line() -> str:
    """Return the innermost line on the stack that is neither ours nor in a Nengo library."""
    frame = inspect.currentframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package != "calib" and not package.startswith("nengo"):
            return f"line {frame.f_lineno} of {os.path.basename(frame.f_code.co_filename)}"
        frame = frame.f_back
    return ""


def in_creation_order(items: Iterable[Any]) -> list[Any]:
    """Return each item once, in the recorded order; else in Nengo's, with outer networks first."""
    distinct = list(dict.fromkeys(items))
    if not all(item in _ORIGINS for item in distinct):
        return distinct
    return sorted(distinct, key=lambda item: _ORIGINS[item].serial)


def _short_name(item: Any) -> str:
    kind = next(
        (base.__name__.lower() for base in _KINDS if isinstance(item, base)),
        type(item).__name__.lower(),
    )
    if getattr(item, "label", None):
        return f'{kind} "{item.label}"'
    if isinstance(item, nengo.Connection):
        return f"the connection from {_short_name(item.pre_obj)} to {_short_name(item.post_obj)}"
    if isinstance(item, nengo.Probe):
        return f"the probe on {_short_name(item.obj)}"
    if isinstance(item, nengo.ensemble.Neurons):
        return f"the neurons of {_short_name(item.ensemble)}"
    return f"an unlabelled {kind}"


_KINDS = (nengo.Ensemble, nengo.Node, nengo.Connection, nengo.Probe)


def name_of(item: Any) -> str:
    """Return how a message refers to a Nengo object: by its label, and its line if known."""
    origin = _ORIGINS.get(item)
    return f"{_short_name(item)} ({origin.place})" if origin and origin.place else _short_name(item)


def names_of(items: Iterable[Any]) -> str:
    """Return the names of the first few objects."""
    return first_few(dict.fromkeys(map(name_of, items)), 3)


def label_of(item: Any) -> str:
    """Return the label of an input or an output, which for a probe may be that of its target."""
    target = item.obj if isinstance(item, nengo.Probe) else item
    return item.label or getattr(target, "label", None) or name_of(item)


def refusal(item: Any, reason: str) -> InputError:
    """Return the error for an object that no chip could be given."""
    return InputError(f"{name_of(item)} cannot be mapped: {reason}.")
