"""Importing a PyNN back end."""

from __future__ import annotations

import importlib
import logging
import os
import warnings
from importlib.util import find_spec
from types import ModuleType

from calib.base.errors import DeviceError, InputError, error_summary

_SIMULATORS = ("pyNN.nest", "pyNN.brian2", "pyNN.neuron", "pyNN.arbor", "pyNN.mock")
_INSTALL = 'install this package with its "pynn" extra: pip install "nef-calib[pynn]"'


def is_simulator(backend: ModuleType) -> bool:
    """Return whether a back end is one of PyNN's own simulators. Any other may be hardware."""
    return backend.__name__ in _SIMULATORS


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """PyNN says for each population that NEST's currents cannot be set. They start at 0."""
    return "does not allow setting an initial value" not in record.getMessage()


def load_backend(name: str) -> ModuleType:
    """Return the module for a name such as "nest" or "spiNNaker"."""
    if name.startswith("pynn_brainscales"):
        raise InputError("BrainScaleS-2 has a driver of its own: brainscales,target=board.")
    if name.lower() == "spinnaker":
        name = "spynnaker.pyNN"
    if find_spec("pyNN") is None or (name == "nest" and find_spec("nest") is None):
        raise InputError(f'the device "pynn" needs PyNN and a simulator; {_INSTALL}.')
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f'backend must name a PyNN module, such as "nest", not "{name}".')
    os.environ.setdefault("PYNEST_QUIET", "1")
    logging.getLogger("PyNN").addFilter(_is_worth_logging)
    is_pynns_own = "." not in name and find_spec(f"pyNN.{name}") is not None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of NEST's optional extensions.
            module = importlib.import_module(f"pyNN.{name}" if is_pynns_own else name)
    except ImportError as error:
        raise InputError(
            f'cannot import the PyNN back end "{name}" ({error}); install it.'
        ) from error
    except Exception as error:
        raise DeviceError(
            f'the PyNN back end "{name}" failed to load: {error_summary(error)}'
        ) from error
    if module.__name__ == "pyNN.brian2":
        codegen = importlib.import_module("brian2").prefs.codegen
        if codegen.target == "auto":  # It would compile the network anew for each run.
            codegen.target = "numpy"
    if not hasattr(module, "Population"):
        raise InputError(f'"{name}" is not a PyNN back end: it has no `Population`.')
    return module
