"""Validation suites: what a suite file asks for, and the verdict on what was measured."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib.base.errors import InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.specs import parse_spec, require_keys, split_object
from calib.base.textfile import read_toml
from calib.solve.solution import DEFAULT_METHODS, METHODS, most_complete
from calib.solve.solver import SolveOptions
from calib.systems.builtin import BUILT_IN
from calib.systems.scores import fails, verdict_on
from calib.validate.intervals import half_interval

MAX_RUNS = 10_000


@dataclass(frozen=True)
class Board:
    """A device in a suite.

    Attributes
    ----------
    label : its spec as the suite writes it
    spec : the same, made to work from any folder
    file : its board file, if it has one
    """

    label: str
    spec: str
    file: str | None = None


@dataclass(frozen=True)
class Suite:
    """`systems` maps each name as written to its spec; `thresholds` is by that name and method."""

    name: str
    boards: tuple[Board, ...]
    systems: dict[str, str]
    seeds: tuple[int, ...]
    methods: tuple[str, ...]
    thresholds: dict[tuple[str, str], float]
    options: SolveOptions = field(default_factory=SolveOptions)


@dataclass(frozen=True)
class SuiteCase:
    """One system by one method on one device, over all seeds.

    Attributes
    ----------
    values : the NRMSE for each seed
    threshold : the limit on their mean, if the suite has one
    errors : what kept some seeds from being scored
    device_failed : whether any of those was the device's fault
    is_baseline : whether a more complete method was run too, so that this one may be bad
    """

    device: str
    system: str
    method: str
    values: tuple[float, ...]
    threshold: float | None
    errors: tuple[str, ...] = ()
    device_failed: bool = False
    is_baseline: bool = False

    @property
    def nrmse(self) -> float:
        """The mean over seeds."""
        return float(np.mean(self.values)) if self.values else np.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the mean; NaN for one seed."""
        half = half_interval(np.array(self.values))
        return self.nrmse - half, self.nrmse + half

    @property
    def verdict(self) -> str:
        """One of "good", "caution" and "bad", by the mean. A case that did not run is bad."""
        return "bad" if self.errors else verdict_on(self.nrmse)

    @property
    def passed(self) -> bool:
        """Whether every seed ran, and the mean is within the threshold or, with none, not bad."""
        is_held = self.threshold is not None or not self.is_baseline
        return not self.errors and not (is_held and fails(self.nrmse, self.threshold))


def suite_table(path: str) -> dict[str, Any] | None:
    """Return the table in a suite file; None if `path` names anything else, such as a system."""
    if not path.lower().endswith(".toml") or not Path(path).is_file():
        return None
    table = read_toml(path)
    return table if {"systems", "devices"} & set(table) else None


def parse_suite(
    table: dict[str, Any], path: PathLike, device: str | None, board: PathLike | None
) -> Suite:
    """Return the suite in a file's table. A `device`, with its `board`, replaces those in it."""
    try:
        return _from_table(table, Path(path), device, board)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _listed(
    table: dict[str, Any], key: str, kinds: tuple[type, ...], default: Sequence = ()
) -> list:
    values = table.get(key, default)
    values = list(values) if isinstance(values, list | tuple) else [values]
    if not values or not all(type(value) in kinds for value in values):
        raise InputError(
            f"{key} must be a list of {'whole numbers' if int in kinds else 'strings'}."
        )
    return values


def _anchored(spec: str, folder: Path) -> str:
    """Return `spec` with any file that it names taken from the suite's folder."""
    spec = spec.strip()
    source = split_object(parse_spec(spec)[0])[0]
    is_file = source not in BUILT_IN and source.lower().endswith((".toml", ".py"))
    return os.path.join(folder, spec) if is_file else spec


def _from_table(
    table: dict[str, Any], path: Path, device: str | None, board: PathLike | None
) -> Suite:
    keys = ("name", "devices", "systems", "seeds", "methods", "thresholds", "speedup")
    require_keys("a suite", table, keys)
    options = SolveOptions(speedup=table.get("speedup"))
    folder = path.resolve().parent
    if device is not None:
        file = str(Path(board).resolve()) if board else None
        boards = [Board(device, _anchored(device, Path.cwd()), file)]
    else:
        boards = [_board(entry, folder) for entry in _listed(table, "devices", (str, dict))]
    if type(table.get("seeds")) is int:
        require_range("seeds", table["seeds"], 1, MAX_RUNS)
        table = table | {"seeds": list(range(table["seeds"]))}
    seeds = tuple(dict.fromkeys(_listed(table, "seeds", (int,), [0])))
    require_range("a seed", min(seeds), 0)
    methods = tuple(dict.fromkeys(_listed(table, "methods", (str,), DEFAULT_METHODS)))
    for method in methods:
        require_choice("a method", method, METHODS)
    systems = {name: _anchored(name, folder) for name in _listed(table, "systems", (str,))}
    n_runs = len(boards) * len(seeds) * len(systems) * len(methods)
    require_range("the number of runs", n_runs, 1, MAX_RUNS)
    thresholds = _thresholds(table.get("thresholds", {}), list(systems), methods)
    name = str(table.get("name", path.stem))
    return Suite(name, tuple(dict.fromkeys(boards)), systems, seeds, methods, thresholds, options)


def _board(entry: str | dict[str, Any], folder: Path) -> Board:
    entry = {"spec": entry} if isinstance(entry, str) else entry
    require_keys("a device", entry, ("spec", "board"))
    if "spec" not in entry or not all(isinstance(value, str) for value in entry.values()):
        raise InputError('a device is a spec, or {spec = "...", board = "FILE.h5"}.')
    file = str(folder / entry["board"]) if "board" in entry else None
    return Board(entry["spec"], _anchored(entry["spec"], folder), file)


def _thresholds(
    table: Any, systems: list[str], methods: tuple[str, ...]
) -> dict[tuple[str, str], float]:
    """A bare number is for the most complete method. A name covers that system with any options."""
    table = table if isinstance(table, dict) else dict.fromkeys(systems, table)
    short = {system: parse_spec(system)[0] for system in systems}
    require_keys("[thresholds]", table, list(dict.fromkeys([*systems, *short.values()])))
    found = {}
    for system in systems:
        limits = table.get(system, table.get(short[system], {}))
        limits = limits if isinstance(limits, dict) else {most_complete(methods): limits}
        require_keys(f"the thresholds of {system}", limits, methods)
        for method, limit in limits.items():
            require_range(f"the threshold of {system}", limit, 0)
            found[system, method] = float(limit)
    return found
