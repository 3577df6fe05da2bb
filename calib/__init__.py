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
    from calib.nengo_io.synapse import HeterogeneousSynapse as HeterogeneousSynapse

__version__ = VERSION


def __getattr__(name: str) -> Any:
    if name == "HeterogeneousSynapse":  # Apart from the rest, since it imports Nengo.
        return importlib.import_module("calib.nengo_io.synapse").HeterogeneousSynapse
    if name == "__all__" or not (name.startswith("_") or find_spec(f"calib.{name}")):
        api = importlib.import_module("calib.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'calib' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
