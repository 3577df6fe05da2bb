"""Making a system from a spec, a TOML file or a stored description."""

import inspect
import os
from pathlib import Path
from typing import Any

from calib.systems.base import System
from calib.systems.builtin import BUILT_IN
from calib.systems.delay import DelaySystem
from calib.systems.foreign import from_foreign
from calib.systems.linear import LinearSystem
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.opaque import OpaqueSystem
from calib.systems.signals import Signal, Task
from devices.errors import InputError
from devices.spec import bind_options, load_object, parse_spec, require_keys, suggest
from devices.textfile import PathLike, read_toml

# Also a `nengo.Network`, or a linear system of Nengo, SciPy or python-control.
SystemLike = System | PathLike | Any

_COMMON_KEYS = ("name", "radii", "initial", "task")


def load_system(system: SystemLike, **options: Any) -> System:
    """Return the system for a spec such as ``oscillator,frequency=5``, a file, or an object.

    `options` are as in a spec: a built-in's, a file's parameters, or a Nengo model's `duration`.
    """
    if not isinstance(system, str | os.PathLike):
        return _from_object(system, None, options)
    spec = os.fspath(system)
    name, written = (spec, {}) if os.path.isfile(spec) and "." in spec else parse_spec(spec)
    options = written | options
    if name in BUILT_IN:
        factory = BUILT_IN[name]
        return factory(**bind_options(f'system "{name}"', factory, options))
    source, colon, attribute = name.rpartition(":")
    if name.endswith(".py") or (colon and source.endswith(".py")):
        return _from_script(
            *((name, "model") if name.endswith(".py") else (source, attribute)), options
        )
    path = Path(name)
    if path.suffix.lower() != ".toml" and not os.path.isfile(name):
        raise InputError(f'there is no system or TOML file "{name}"; {suggest(name, BUILT_IN)}')
    table = read_toml(path)
    try:
        return _from_table(table, path.stem, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _from_table(table: dict[str, Any], name: str, options: dict[str, Any]) -> System:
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


def _from_object(found: Any, name: str | None, options: dict[str, Any]) -> System:
    if hasattr(found, "all_ensembles"):
        from calib.nengo_io.model import NengoModel

        def read(duration: float = 2.0) -> System:
            return NengoModel(found, duration, name)

        return read(**bind_options("a Nengo model", read, options))
    require_keys(name or "the system", options, ())
    system = found if isinstance(found, System) else from_foreign(found)
    if system is None:
        raise InputError(
            f"an object of type {type(found).__name__} is not a system, a Nengo network, a spec "
            f"or a path."
        )
    return system


def _from_script(path: str, name: str, options: dict[str, Any]) -> System:
    """Return the system for an object in a script: a network, a system, or a function f(x, u)."""
    from calib.nengo_io.graph import recording_order

    with recording_order():
        found = load_object(path, name)
    if not inspect.isfunction(found):
        return _from_object(found, Path(path).stem, options)

    def wrap(states: int, inputs: int = 0, radii: float = 1.0, input_radii: float = 1.0) -> System:
        return NonlinearSystem(
            found, states, inputs, name=name, radii=radii, input_radii=input_radii
        )

    return wrap(**bind_options(f'the function "{name}"', wrap, options))


def read_task(table: Any) -> Task:
    """Return the task in a ``[task]`` table."""
    signals = table.get("signals", []) if isinstance(table, dict) else None
    if not isinstance(signals, list | tuple) or not all(isinstance(s, dict) for s in signals):
        raise InputError('[task] needs signals, one for each input: signals = [{kind = "sine"}].')
    made = tuple(Signal(**bind_options("a signal", Signal, signal)) for signal in signals)
    return Task(**(bind_options("[task]", Task, table | {"signals": made})))


def restore(description: dict[str, Any]) -> System:
    """Return the system that `System.describe` wrote down."""
    fields = dict(description)
    kind = fields.pop("kind")
    if kind == "delayed loop":
        from calib.systems.delayed_loop import DelayedLoop

        return DelayedLoop(restore(fields.pop("target")), **fields)
    fields["task"] = fields["task"] and read_task(fields["task"])
    if kind == "expressions":
        from calib.systems.expressions import ExpressionSystem

        return ExpressionSystem(**fields)
    kinds: dict[str, Any] = {"linear": LinearSystem, "delay": DelaySystem, "opaque": OpaqueSystem}
    return kinds[kind](**fields)
