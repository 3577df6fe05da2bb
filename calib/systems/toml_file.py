"""Making a system from a spec, a TOML file or a stored description."""

from typing import Any

from calib.base.errors import InputError
from calib.base.options import bind_options
from calib.base.specs import require_keys
from calib.systems.base import System
from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task

_COMMON_KEYS = ("name", "radii", "initial", "task")


def system_from_table(table: dict[str, Any], name: str, options: dict[str, Any]) -> System:
    common: dict[str, Any] = {"name": str(table.get("name", name))}
    common["task"] = read_task(table["task"]) if "task" in table else None
    if {"state", "derivatives", "next"} & set(table):
        return _from_expressions(table, common, options)
    require_keys("a linear system", options, ())
    if "numerator" in table or "denominator" in table:
        require_keys("a transfer function", table, ("numerator", "denominator", "name", "task"))
        top, bottom = table.get("numerator", [1]), table.get("denominator", [])
        return LinearSystem.from_transfer_function(top, bottom, **common)
    common |= {key: table.get(key) for key in ("radii", "initial")}
    require_keys("a linear system", table, ("A", "B", "C", "D", *_COMMON_KEYS))
    if "A" not in table:
        raise InputError("a system needs A and B, or a numerator and a denominator.")
    return LinearSystem(*(table.get(key) for key in "ABCD"), **common)


def _from_expressions(
    table: dict[str, Any], common: dict[str, Any], options: dict[str, Any]
) -> System:
    from calib.systems.expressions import ExpressionSystem

    optional = ("inputs", "outputs", "parameters", "radii", "input_radii", "initial", "dt")
    require_keys(
        "a system of expressions",
        table,
        ("state", "derivatives", "next", "name", "task", *optional),
    )
    if (
        "state" not in table
        or ("derivatives" in table) == ("next" in table)
        or ("next" in table) != ("dt" in table)
    ):
        raise InputError(
            "a system of expressions needs state, and either derivatives or next and dt."
        )
    given = {key: table[key] for key in optional if key in table}
    if isinstance(parameters := given.get("parameters", {}), dict):
        require_keys("the system", options, parameters)
        given["parameters"] = parameters | {key: str(value) for key, value in options.items()}
    return ExpressionSystem(
        table["state"], table["next" if "dt" in table else "derivatives"], **given, **common
    )


def read_task(table: Any) -> Task:
    """Return the task in a ``[task]`` table."""
    signals = table.get("signals", []) if isinstance(table, dict) else None
    if not isinstance(signals, list | tuple) or not all(isinstance(s, dict) for s in signals):
        raise InputError('[task] needs signals, one for each input: signals = [{kind = "sine"}].')
    made = tuple(Signal(**bind_options("a signal", Signal, signal)) for signal in signals)
    return Task(**(bind_options("[task]", Task, table | {"signals": made})))
