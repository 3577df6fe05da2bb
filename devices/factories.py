"""From a driver's name to an open device, in the Python in which the driver runs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from calib.base.errors import CalibError, DeviceError, InputError, error_summary
from calib.base.options import bind_options
from calib.base.specs import split_object, suggest
from calib.base.user_code import load_object
from devices.contract import MAX_CONFIGURATION_BYTES, Crossbar, Device
from devices.data_sheets import CrossbarInfo, DeviceInfo

ENTRY_POINT_GROUP = "nef_calib.devices"
BUILT_IN = {
    "analog": "devices.analog:AnalogChip",
    "braindrop": "devices.analog:braindrop",
    "brainscales": "devices.brainscales:brainscales",
    "crossbar": "devices.crossbar:CrossbarChip",
    "dynapse": "devices.dynapse:DynapSEChip",
    "loihi": "devices.loihi:LoihiChip",
    "pynn": "devices.pynn:PyNNChip",
}


def installed() -> dict[str, str]:
    """Return each device name with the ``module:object`` that it stands for."""
    every: Any = entry_points()
    points = (
        every.select(group=ENTRY_POINT_GROUP)
        if hasattr(every, "select")  # It has from Python 3.10 on.
        else every.get(ENTRY_POINT_GROUP, ())
    )
    return {**{point.name: point.value for point in points}, **BUILT_IN}


def find_factory(name: str) -> Callable[..., Any]:
    """Return the class or function behind a device name."""
    known = BUILT_IN if name in BUILT_IN else installed()
    source, attribute = split_object(known.get(name, name))
    if not attribute:
        if name.endswith(".py"):
            raise InputError(f"name the class in {name}, as in {name}:Chip.")
        raise InputError(f'there is no device "{name}"; {suggest(name, known)}')
    factory = load_object(source, attribute)
    if not callable(factory):
        raise InputError(f"{name} is not a class or a function.")
    return factory


def option_names(factory: Callable[..., Any]) -> list[str]:
    """Return the options that a driver takes."""
    return list(inspect.signature(factory).parameters)


def construct(factory: Callable[..., Any], name: str, options: dict[str, Any]) -> Device | Crossbar:
    """Open the device that `find_factory` found."""
    arguments = bind_options(f'device "{name}"', factory, options)
    try:
        device = factory(**arguments)
    except CalibError:
        raise
    except ValueError as error:
        raise InputError(f'device "{name}" refused its options: {error}') from error
    except (Exception, SystemExit) as error:
        raise DeviceError(f'cannot open "{name}": {error_summary(error)}') from error
    require_device(device, name)
    return device


def require_device(device: Any, name: str) -> None:
    """Refuse an object that lacks part of the contract."""
    info = getattr(device, "info", None)
    if isinstance(info, CrossbarInfo):
        methods = ["connect_slots" if info.n_slots else "connect", "play", "close"]
    elif isinstance(info, DeviceInfo):
        methods = ["deploy", "run", "close", *(["trace"] if info.signals else [])]
    else:
        raise InputError(
            f'"{name}" is not a device: its `info` must be a devices.DeviceInfo or CrossbarInfo.'
        )
    for method in methods + ["set_knobs"] * bool(info.knobs):
        if not callable(getattr(device, method, None)):
            raise InputError(f'"{name}" is not a device: it has no method `{method}`.')


def takes_many_runs(device: Any) -> bool:
    """Return whether a driver has `play_many` of its own.

    A wrapper that passes unknown names on to another driver does not: that would skip its `play`.
    """
    return inspect.getattr_static(device, "play_many", None) is not None


def configuration_of(device: Any) -> bytes | None:
    """Return the analog configuration that a driver runs under, if it states one."""
    data = getattr(device, "get_configuration", lambda: None)()
    if data is not None and not (isinstance(data, bytes) and len(data) <= MAX_CONFIGURATION_BYTES):
        raise DeviceError(
            f"get_configuration must return bytes, at most {MAX_CONFIGURATION_BYTES:,} of them."
        )
    return data


def offer_configuration(device: Any, data: bytes) -> None:
    """Hand a driver a configuration that it once gave, if it can take one."""
    if hasattr(device, "set_configuration"):
        device.set_configuration(data)
