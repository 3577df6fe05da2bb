"""Running a user's script, as it is written, for the model in it."""

import ast
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import nengo
import numpy as np

from calib.base.errors import CalibError, InputError, error_summary
from calib.base.progress import warn
from calib.base.user_code import attribute_of, run_file
from calib.nengo_io.origins import recording_origins


def load_from_script(path: str, name: str | None) -> Any:
    """Return the object called `name`; by default `model`, or the script's only network."""
    module = _run(path, None)
    if (
        name is None
        and not _networks(module)
        and "__main__" in Path(path).read_text("utf-8", "replace")
    ):
        module = _run(path, "__main__")
    if name is not None or hasattr(module, "model"):
        return attribute_of(module, path, name or "model")
    networks = _networks(module)
    if len(networks) > 1:
        raise InputError(
            f"{path} has the networks {', '.join(networks)} and none called model; "
            f"name one, as in {path}:{next(iter(networks))}."
        )
    return next(iter(networks.values())) if networks else attribute_of(module, path, "model")


def _networks(module: ModuleType) -> dict[str, Any]:
    """Return the networks that are part of no other, each under its first name."""
    names: dict[Any, str] = {}
    for name, value in vars(module).items():
        if isinstance(value, nengo.Network):
            names.setdefault(value, name)
    inner = {part for network in names for part in network.all_networks}
    return {name: network for network, name in names.items() if network not in inner}


def _run(path: str, module_name: str | None) -> ModuleType:
    with recording_origins(), _without_windows(), _seeded(), _watching_networks() as unfinished:
        module, error = run_file(path, module_name)
    if error is None:
        return module
    frames = traceback.extract_tb(error.__traceback__)
    line = next((f.lineno or 0 for f in frames if f.filename == module.__file__), 0)
    place = f"{path}, line {line}" if line else path
    if unfinished or not _networks(module) or not _is_past_the_model(path, line, frames):
        if isinstance(error, CalibError):
            raise error
        raise InputError(f"cannot load {place}: {error_summary(error)}") from error
    warn(
        f"{place} failed in or after its Simulator ({error_summary(error)}). "
        "The model was finished by then, and is used as it stood."
    )
    return module


def _is_past_the_model(path: str, line: int, frames: traceback.StackSummary) -> bool:
    """Return whether the script had come to simulating, or was importing a back end to do so."""
    statements = ast.parse(Path(path).read_bytes()).body
    done = [node for node in statements if node.lineno <= line]
    to_come = statements[len(done) :]
    if any("simulator" in Path(frame.filename).name.lower() for frame in frames[1:]):
        return True
    if any(map(_mentions_simulator, done)):
        return True
    was_importing = bool(done) and isinstance(done[-1], ast.Import | ast.ImportFrom)
    return was_importing and bool(to_come) and _mentions_simulator(to_come[0])


def _mentions_simulator(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return False
    names = (getattr(node, "attr", getattr(node, "id", "")) for node in ast.walk(statement))
    return any("Simulator" in name for name in names)


@contextmanager
def _watching_networks() -> Iterator[list[Any]]:
    """Yield a list of the networks whose `with` block is left by an error."""
    original = nengo.Network.__exit__
    unfinished = []

    def leave(network: Any, kind: Any, *rest: Any) -> Any:
        if kind is not None:
            unfinished.append(network)
        return original(network, kind, *rest)

    nengo.Network.__exit__ = leave
    try:
        yield unfinished
    finally:
        nengo.Network.__exit__ = original


@contextmanager
def _without_windows() -> Iterator[None]:
    """A script that ends with `plt.show()` must not wait for its window to be closed."""
    if "MPLBACKEND" in os.environ or "matplotlib.pyplot" in sys.modules:
        yield
        return
    os.environ["MPLBACKEND"] = "agg"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*non-interactive")
            yield
    finally:
        del os.environ["MPLBACKEND"]


@contextmanager
def _seeded() -> Iterator[None]:
    """Make a script that draws its vocabulary or its transforms give the same model every time."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
