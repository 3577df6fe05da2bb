"""Calibrate a neuromorphic chip, solve weights for it, and prove that they work.

The names in `__all__` are the public API; everything in submodules may change. They are imported
on first use, so that the command line starts quickly.
"""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from calib.base.version import VERSION

if TYPE_CHECKING:
    from calib.api import *  # noqa: F403
    from calib.jobs.simulator import Simulator as Simulator
    from calib.nengo_io.synapse import HeterogeneousSynapse as HeterogeneousSynapse

__version__ = VERSION

# These stand apart from the rest, since they import Nengo.
_WITH_NENGO = {
    "HeterogeneousSynapse": "calib.nengo_io.synapse",
    "Simulator": "calib.jobs.simulator",
}


def __getattr__(name: str) -> Any:
    if name in _WITH_NENGO:
        return getattr(importlib.import_module(_WITH_NENGO[name]), name)
    if name == "__all__":
        return [*importlib.import_module("calib.api").__all__, *_WITH_NENGO]
    if not (name.startswith("_") or find_spec(f"calib.{name}")):
        api = importlib.import_module("calib.api")
        if name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'calib' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
