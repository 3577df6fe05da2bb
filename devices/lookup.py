"""Finding and opening the device that a spec names."""

import inspect
import os
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from calib.base.errors import CalibError, InputError
from calib.base.specs import parse_spec, split_object
from calib.base.textfile import read_toml
from devices.factories import BUILT_IN, construct, find_factory, installed, option_names
from devices.isolation.device import isolated_option_names, open_isolated
from devices.isolation.launch import split_command

_NAME_KEYS = ("device", "name", "spec")


class _Resolved(NamedTuple):
    """A driver's name, its options, and the command that starts its Python, if there is one."""

    name: str
    options: dict[str, Any]
    via: str | None = None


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


def _resolve(spec: str, via: str | None = None) -> _Resolved:
    """What is given here overrides what a device file says."""
    name, options = parse_spec(str(spec))
    if not name.lower().endswith(".toml"):
        return _Resolved(name, options, via)
    stored = _read_device_file(Path(name))
    return _Resolved(stored.name, stored.options | options, stored.via if via is None else via)


def files_of(spec: str) -> list[str]:
    """Return what a spec names that may be a file: its driver, its device file, its options."""
    name, options, _ = _resolve(spec)
    files = [split_object(parse_spec(spec)[0])[0], split_object(name)[0], *options.values()]
    return [file for file in files if isinstance(file, str)]


def open_options(spec: str, via: str | None = None, isolated: bool = False) -> list[str]:
    """Return the options that a spec's driver takes and that the spec does not give."""
    name, given, via = _resolve(spec, via)
    is_here = via is None and not isolated
    names = option_names(find_factory(name)) if is_here else isolated_option_names(name, via)
    return [name for name in names if name not in given]


def can_be_isolated(spec: str) -> bool:
    """Return whether a spec names other people's driver, which another process could import."""
    name = parse_spec(spec)[0]
    return name not in BUILT_IN and split_object(name)[0] != "__main__"


def open_device(spec: str, timeout: float | None = None, via: str | None = None) -> Any:
    """Open a device, such as ``analog,seed=3``, ``lab/chip.py:Chip,port=2`` or ``b7.toml``.

    It is a `Device` or a `Crossbar`, as its `info` tells.

    Parameters
    ----------
    timeout : run the driver in a process of its own. That is ended, with a `DeviceError`, if one
        call takes longer than so many seconds.
    via : run it in the Python that this command starts, such as ``ssh labpc python3``
    """
    name, options, via = _resolve(spec, via)
    if timeout is None and via is None:
        return construct(find_factory(name), name, options)
    return open_isolated(name, options, timeout, via)


def open_in_own_process(spec: str, timeout: float | None, via: str | None) -> Any:
    """Open a device as `open_device` does, but never in this process."""
    name, options, via = _resolve(spec, via)
    return open_isolated(name, options, timeout, via)


def _read_device_file(path: Path) -> _Resolved:
    table = read_toml(path)
    if list(table) == ["device"] and isinstance(table["device"], dict):
        table = table["device"]
    key = next((key for key in _NAME_KEYS if isinstance(table.get(key), str)), None)
    if key is None:
        raise InputError(f'{path} must name its device, as in device = "analog".')
    name, options = parse_spec(table.pop(key))
    via = _command_in(path, table.pop("via")) if "via" in table else None
    nested = table.pop("options") if isinstance(table.get("options"), dict) else {}
    if split_object(name)[0].endswith(".py"):
        name = str(path.parent / name)
    return _Resolved(name, options | table | nested, via)


def _command_in(path: Path, via: Any) -> str:
    """Return a device file's command. The path of its program is relative to the file."""
    if not isinstance(via, str):
        raise InputError(f'via in {path} must be text, as in via = "ssh labpc python3".')
    program, *arguments = split_command(via)
    if os.path.dirname(program):
        program = (path.absolute().parent / program).as_posix()
    return shlex.join([program, *arguments])
