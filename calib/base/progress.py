"""How long jobs tell a front end what they are doing. Without a listener they are silent."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Callable, TypeVar

from calib.base.errors import CalibWarning

Item = TypeVar("Item")
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener(stage, done, total)` as work proceeds."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def track(items: Sequence[Item], stage: str) -> Iterator[Item]:
    """Yield `items`, reporting each as a step of `stage`."""
    listener = _listener.get() or (lambda *_: None)
    try:
        for done, item in enumerate(items):
            listener(stage, done, len(items))
            yield item
    finally:
        listener(stage, len(items), len(items))


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Report one step of unknown length."""
    for _ in track([None], name):
        yield


def warn(message: str, at_once: bool = False) -> None:
    """Tell the user that a result deserves a look. What is said `at_once` is never collected."""
    collected = None if at_once else _collected.get()
    if collected is None:
        warnings.warn(message, CalibWarning, stacklevel=2)
    else:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings. `warnings.catch_warnings` would take other threads' too."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
