"""How long jobs tell a front end what they are doing. Without a listener they are silent.

A job is one span from 0 to 1. Each part of it takes a stated share of what is left of the part that
it lies in, so the whole never goes back, however often a stage repeats.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Callable, TypeVar

from calib.base.errors import CalibWarning

Item = TypeVar("Item")
Listener = Callable[[str, float], None]


@dataclass
class _Job:
    """`done` and `end`, that of the present part, are shares of the whole."""

    listener: Listener
    done: float = 0.0
    end: float = 1.0


_job: ContextVar[_Job | None] = ContextVar("job", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener(stage, share that is done)` as work proceeds."""
    token = _job.set(_Job(listener))
    try:
        yield
    finally:
        _job.reset(token)


def has_listener() -> bool:
    """Return whether progress is already being shown."""
    return _job.get() is not None


@contextmanager
def portion(share: float) -> Iterator[None]:
    """Have the work inside count for this share of what is left."""
    job = _job.get() or _Job(print)
    outer_end = job.end
    end = job.end = job.done + share * (job.end - job.done)
    try:
        yield
    finally:
        job.done, job.end = end, outer_end


@contextmanager
def stage(name: str, share: float = 1.0) -> Iterator[None]:
    """Report one step, which takes this share of what is left."""
    if (job := _job.get()) is not None:
        job.listener(name, job.done)
    with portion(share):
        yield


def track(items: Sequence[Item], name: str, share: float = 1.0) -> Iterator[Item]:
    """Yield `items`, and report each as an equal step of a stage."""
    with portion(share):
        for done, item in enumerate(items):
            with stage(name, 1 / (len(items) - done)):
                yield item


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
