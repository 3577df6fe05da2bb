"""The exceptions and the warning of both packages, and the checks that most often raise them."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Real
from typing import Any


class CalibError(Exception):
    """Root of every error that nef-calib raises on purpose."""


class InputError(CalibError, ValueError):
    """An argument or a file cannot be used (exit code 2)."""


class DeviceError(CalibError, RuntimeError):
    """The device failed or broke the contract (exit code 3)."""


class NoResponseError(DeviceError):
    """No neuron follows its input, at the present settings."""


class DeviceLostError(DeviceError):
    """The driver hung or crashed, so there is no point in trying the call again."""


class CheckError(CalibError, ValueError):
    """Weights, or a run of them, failed a check (exit code 1).

    `output` is what the job would have returned, if it got that far.
    """

    def __init__(self, message: str, output: Any = None) -> None:
        super().__init__(message)
        self.output = output


class NoUsableNeuronError(CheckError):
    """A calibration ran to its end, and found no neuron that weights could use."""


class CalibWarning(UserWarning):
    """The job went on, but its result deserves a look."""


def require_range(name: str, value: float, low: float, high: float = math.inf) -> None:
    """Raise an `InputError` unless `value` is a finite number in [low, high]."""
    if isinstance(value, Real) and low <= value <= high and math.isfinite(value):
        return
    wanted = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:.10g}"
    if isinstance(value, str):
        wanted = f"a number {wanted}"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def error_summary(error: BaseException) -> str:
    """Return an exception from other people's code as "Type: message"."""
    return f"{type(error).__name__}: {error}"


def is_interruption(error: BaseException | None) -> bool:
    """Return whether an error is Ctrl-C, or what other code has turned that into."""
    seen = set()
    while error is not None and id(error) not in seen:
        if isinstance(error, KeyboardInterrupt):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False
