"""The driver contract, and lookup of devices by spec."""

import importlib
from typing import TYPE_CHECKING, Any

from calib.base.errors import CalibError, CalibWarning, DeviceError, InputError
from devices.contract import Crossbar, Device, Run, Spikes, Weights
from devices.data_sheets import CrossbarInfo, DeviceInfo, Knob, Receptor

if TYPE_CHECKING:
    from devices.conformance import check_device
    from devices.lookup import open_device

# These are imported on first use, since a driver's own Python may have nothing but NumPy.
_MODULES = {"check_device": "devices.conformance", "open_device": "devices.lookup"}

__all__ = [
    "CalibError",
    "CalibWarning",
    "Crossbar",
    "CrossbarInfo",
    "Device",
    "DeviceError",
    "DeviceInfo",
    "InputError",
    "Knob",
    "Receptor",
    "Run",
    "Spikes",
    "Weights",
    "check_device",
    "open_device",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'devices' has no attribute '{name}'")
    return getattr(importlib.import_module(_MODULES[name]), name)
