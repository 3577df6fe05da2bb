"""Finding and opening the device that a spec names."""

import inspect
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from calib.base.errors import CalibError, DeviceError, InputError, error_summary
from calib.base.options import bind_options
from calib.base.specs import parse_spec, split_object, suggest
from calib.base.textfile import read_toml
from calib.base.user_code import load_object
from devices.contract import Crossbar, CrossbarInfo, Device, DeviceInfo
from devices.isolated import IsolatedDevice

ENTRY_POINT_GROUP = "nef_calib.devices"
_BUILT_IN = {
    "analog": "devices.analog:AnalogChip",
    "braindrop": "devices.analog:braindrop",
    "brainscales": "devices.brainscales:BrainScaleSChip",
    "crossbar": "devices.crossbar:CrossbarChip",
    "dynapse": "devices.dynapse:DynapSEChip",
    "loihi": "devices.loihi:LoihiChip",
    "pynn": "devices.pynn:PyNNChip",
}
_NAME_KEYS = ("device", "name", "spec")


def installed() -> dict[str, str]:
    """Return each device name with the ``module:object`` that it stands for."""
    found = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    return found | _BUILT_IN


def catalogue() -> list[dict[str, Any]]:
    """Return each installed device's name, summary and options with their defaults."""
    entries = []
    for name in sorted(installed()):
        try:
            factory = find_factory(name)
            parameters = inspect.signature(factory).parameters.values()
            summary = (inspect.getdoc(factory) or "").partition("\n")[0]
        except (CalibError, ValueError) as error:  # One broken package must not hide the others.
            entries.append({"name": name, "summary": str(error), "options": {}})
            continue
        simple = (bool, int, float, str)
        options = {p.name: p.default if isinstance(p.default, simple) else None for p in parameters}
        entries.append({"name": name, "summary": summary, "options": options})
    return entries


def find_factory(name: str) -> Callable[..., Any]:
    """Return the class or function behind a device name."""
    known = _BUILT_IN if name in _BUILT_IN else installed()
    source, attribute = split_object(known.get(name, name))
    if not attribute:
        if name.endswith(".py"):
            raise InputError(f"name the class in {name}, as in {name}:Chip.")
        raise InputError(f'there is no device "{name}"; {suggest(name, known)}')
    factory = load_object(source, attribute)
    if not callable(factory):
        raise InputError(f"{name} is not a class or a function.")
    return factory


def resolve(spec: str) -> tuple[Callable[..., Any], str, dict[str, Any]]:
    """Return the factory that a spec names, its name, and the options that the spec gives it."""
    name, options = parse_spec(str(spec))
    if name.lower().endswith(".toml"):
        name, stored = _read_device_file(Path(name))
        options = stored | options
    return find_factory(name), name, options


def files_of(spec: str) -> list[str]:
    """Return what a spec names that may be a file: its driver, its device file, its options."""
    name, options = parse_spec(spec)
    files = [split_object(name)[0], *options.values()]
    if name.lower().endswith(".toml"):
        name, options = _read_device_file(Path(name))
        files += [split_object(name)[0], *options.values()]
    return [file for file in files if isinstance(file, str)]


def open_options(spec: str) -> list[str]:
    """Return the options that a spec's driver takes and that the spec does not give."""
    factory, _, given = resolve(spec)
    return [name for name in inspect.signature(factory).parameters if name not in given]


def can_be_isolated(spec: str) -> bool:
    """Return whether a spec names other people's driver, which another process could import."""
    name = parse_spec(spec)[0]
    return name not in _BUILT_IN and split_object(name)[0] != "__main__"


def open_device(spec: str, timeout: float | None = None) -> Any:
    """Open a device, such as ``analog,seed=3``, ``lab/chip.py:Chip,port=2`` or ``b7.toml``.

    It is a `Device` or a `Crossbar`, as its `info` tells. With `timeout`, the driver runs in a
    process of its own. That is ended, with a `DeviceError`, if one call takes longer than so many
    seconds.
    """
    if timeout is None:
        return construct(*resolve(spec))

    return IsolatedDevice(str(spec), timeout)


def construct(factory: Callable[..., Any], name: str, options: dict[str, Any]) -> Device | Crossbar:
    """Open the device that `resolve` found."""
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


def _read_device_file(path: Path) -> tuple[str, dict[str, Any]]:
    table = read_toml(path)
    if list(table) == ["device"] and isinstance(table["device"], dict):
        table = table["device"]
    key = next((key for key in _NAME_KEYS if isinstance(table.get(key), str)), None)
    if key is None:
        raise InputError(f'{path} must name its device, as in device = "analog".')
    name, options = parse_spec(table.pop(key))
    nested = table.pop("options") if isinstance(table.get("options"), dict) else {}
    if split_object(name)[0].endswith(".py"):
        name = str(path.parent / name)
    return name, options | table | nested
