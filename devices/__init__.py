"""The driver contract, and lookup of devices by spec."""

from calib.base.errors import CalibError, CalibWarning, DeviceError, InputError
from devices.conformance import check_device
from devices.contract import (
    Crossbar,
    CrossbarInfo,
    Device,
    DeviceInfo,
    Knob,
    Receptor,
    Spikes,
    Weights,
)
from devices.lookup import open_device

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
    "Spikes",
    "Weights",
    "check_device",
    "open_device",
]
