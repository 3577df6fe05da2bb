"""Systems that are stated in TOML files."""

from pathlib import Path
from typing import Any

from calib.base.errors import InputError
from calib.base.options import bind_options
from calib.base.specs import require_keys
from calib.base.textfile import read_toml
from calib.systems.base import System
from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task

_KEYS_OF_ANY_FILE = ("name", "radii", "initial", "task")
_OPTIONAL_EXPRESSION_KEYS = (
    "inputs",
    "outputs",
    "parameters",
    "radii",
    "input_radii",
    "initial",
    "dt",
)


def read_system(path: Path, options: dict[str, Any]) -> System:
    """Return the system in a file. `options` replace the values of its parameters."""
    table = read_toml(path)
    try:
        name = str(table.get("name", path.stem))
        task = read_task(table["task"]) if "task" in table else None
        if {"state", "derivatives", "next"} & set(table):
            return _expressions(table, name, task, options)
        require_keys("a linear system", options, ())
        if "numerator" in table or "denominator" in table:
            return _transfer_function(table, name, task)
        return _state_space(table, name, task)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_task(table: Any) -> Task:
    """Return the task in a ``[task]`` table."""
    entries = table.get("signals", []) if isinstance(table, dict) else None
    if not isinstance(entries, list | tuple) or not all(isinstance(e, dict) for e in entries):
        raise InputError('[task] needs signals, one for each input: signals = [{kind = "sine"}].')
    signals = tuple(Signal(**bind_options("a signal", Signal, entry)) for entry in entries)
    return Task(**bind_options("[task]", Task, table | {"signals": signals}))


def _transfer_function(table: dict[str, Any], name: str, task: Task | None) -> System:
    require_keys("a transfer function", table, ("numerator", "denominator", "name", "task"))
    return LinearSystem.from_transfer_function(
        table.get("numerator", [1]), table.get("denominator", []), name=name, task=task
    )


def _state_space(table: dict[str, Any], name: str, task: Task | None) -> System:
    require_keys("a linear system", table, ("A", "B", "C", "D", *_KEYS_OF_ANY_FILE))
    if "A" not in table:
        raise InputError("a system needs A and B, or a numerator and a denominator.")
    return LinearSystem(
        *(table.get(key) for key in "ABCD"),
        name=name,
        radii=table.get("radii"),
        initial=table.get("initial"),
        task=task,
    )


def _expressions(
    table: dict[str, Any], name: str, task: Task | None, options: dict[str, Any]
) -> System:
    from calib.systems.expressions import ExpressionSystem

    known = ("state", "derivatives", "next", "name", "task", *_OPTIONAL_EXPRESSION_KEYS)
    require_keys("a system of expressions", table, known)
    equation_keys = set(table) & {"derivatives", "next", "dt"}
    if "state" not in table or equation_keys not in ({"derivatives"}, {"next", "dt"}):
        raise InputError(
            "a system of expressions needs state, and either derivatives or next and dt."
        )
    given = {key: table[key] for key in _OPTIONAL_EXPRESSION_KEYS if key in table}
    parameters = given.get("parameters", {})
    if isinstance(parameters, dict):
        require_keys("the system", options, parameters)
        given["parameters"] = parameters | {key: str(value) for key, value in options.items()}
    equations = table["next"] if "next" in table else table["derivatives"]
    return ExpressionSystem(table["state"], equations, name=name, task=task, **given)
