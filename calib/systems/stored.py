"""Making a system again from the description that a weights file keeps.

The keys that are read here, and written by each `describe`, are part of the file format.
"""

from collections.abc import Callable
from typing import Any

from calib.systems.base import System
from calib.systems.delay import DelaySystem
from calib.systems.linear import LinearSystem
from calib.systems.opaque import OpaqueSystem
from calib.systems.toml_file import read_task


def restore(description: dict[str, Any]) -> System:
    """Return the system that `System.describe` wrote down."""
    return _KINDS[description["kind"]](description)


def _common(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that `System` itself takes."""
    return {
        "name": stored["name"],
        "radii": stored["radii"],
        "initial": stored["initial"],
        "balls": stored["balls"],
        "task": read_task(stored["task"]) if stored["task"] else None,
    }


def _matrices(stored: dict[str, Any]) -> dict[str, Any]:
    return {"a": stored["a"], "b": stored["b"], "c": stored["c"], "d": stored["d"]}


def _linear(stored: dict[str, Any]) -> System:
    return LinearSystem(**_matrices(stored), **_common(stored))


def _delay(stored: dict[str, Any]) -> System:
    return DelaySystem(stored["lags"], stored["exact"], **_matrices(stored), **_common(stored))


def _delayed_loop(stored: dict[str, Any]) -> System:
    from calib.systems.delayed_loop import DelayedLoop

    target = restore(stored["target"])
    return DelayedLoop(target, stored["tau"], stored["delay"], stored["matrices"], stored["radii"])


def _expressions(stored: dict[str, Any]) -> System:
    from calib.systems.expressions import ExpressionSystem

    return ExpressionSystem(
        state=stored["state"],
        derivatives=stored["derivatives"],
        inputs=stored["inputs"],
        outputs=stored["outputs"],
        parameters=stored["parameters"],
        input_radii=stored["input_radii"],
        dt=stored["dt"],
        **_common(stored),
    )


def _opaque(stored: dict[str, Any]) -> System:
    return OpaqueSystem(stored, _common(stored))


_KINDS: dict[str, Callable[[dict[str, Any]], System]] = {
    "linear": _linear,
    "delay": _delay,
    "delayed loop": _delayed_loop,
    "expressions": _expressions,
    "opaque": _opaque,
}
