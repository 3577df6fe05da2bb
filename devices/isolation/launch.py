"""How a driver's process is started, and the code that another Python is sent."""

import ast
import base64
import json
import os
import shlex
import sys
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.files import require_file
from calib.base.specs import split_object

_ROOT = Path(__file__).parents[2]
_MAX_DRIVER_BYTES = 2**24
# Python then runs a line from its standard input as soon as that has come. No argument needs
# quotes, so it does not matter whether a shell reads them on the way, as one does behind ssh.
_READ_A_LINE = ("-i", "-c", "pass")
# Any Python can read this, so that one which is too old can say so. An error must end it with
# `sys.exit`, since that Python would otherwise wait for another line.
_BOOTSTRAP = """
import base64, json, os, shutil, sys, tempfile, zlib
del sys.ps1
if sys.version_info < (3, 8):
    sys.exit("its Python is %d.%d, but 3.8 or newer is needed" % sys.version_info[:2])
folder, doing = "", "it cannot write its temporary files: "
try:
    folder = tempfile.mkdtemp(prefix="nef-calib-")
    for name, text in json.loads(zlib.decompress(base64.b64decode(SOURCES))).items():
        os.makedirs(os.path.dirname(os.path.join(folder, name)), exist_ok=True)
        with open(os.path.join(folder, name), "w", encoding="utf-8") as file:
            file.write(text)
    doing = ""
    sys.path[:1] = [folder, os.getcwd()] if sys.path[0] == "" else [folder, sys.path[0]]
    from devices.isolation.host import main
    main(folder)
except BaseException as error:
    sys.exit("%s%s: %s" % (doing, type(error).__name__, error))
finally:
    shutil.rmtree(folder, ignore_errors=True)
sys.exit()
"""
# The rest of `calib` needs libraries that the other Python lacks.
_CALIB = "from calib.base.errors import CalibError, CalibWarning, DeviceError, InputError\n"


class Launch(NamedTuple):
    """A command, its environment, and what it is sent before it can take calls."""

    command: list[str]
    environment: dict[str, str] | None
    greeting: bytes


def in_this_python() -> Launch:
    """Start a process that imports whatever this one can."""
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    command = [sys.executable, "-m", "devices.isolation.host"]
    return Launch(command, os.environ | {"PYTHONPATH": path}, b"")


def through(via: str) -> Launch:
    """Start the Python that a command names, and send it `devices`."""
    files = [*_ROOT.glob("devices/**/*.py"), *_ROOT.glob("calib/base/*.py")]
    sources = {file.relative_to(_ROOT).as_posix(): file.read_text("utf-8") for file in files}
    packed = zlib.compress(json.dumps(sources | {"calib/__init__.py": _CALIB}).encode())
    line = f"exec({_BOOTSTRAP!r}, {{'SOURCES': {base64.b64encode(packed)!r}}})\n"
    return Launch([*split_command(via), *_READ_A_LINE], None, line.encode())


def split_command(via: str) -> list[str]:
    """Return the words of a command as a shell would split them. Only a leading ~ is expanded."""
    try:
        words = shlex.split(via.replace("\\", "\\\\") if os.name == "nt" else via)
    except ValueError as error:
        raise InputError(f"cannot split the command {via!r}: {str(error).lower()}.") from error
    if not words or "\0" in via:
        raise InputError('via must be a command that starts Python, such as "ssh labpc python3".')
    return [os.path.expanduser(words[0]), *words[1:]]


def driver_files(name: str) -> dict[str, Array]:
    """Return the bytes of a driver's file and of the neighbours that it imports, by path.

    There are none if `name` is not of a file on this machine.
    """
    source = split_object(name)[0]
    if not (source.endswith(".py") and os.path.isfile(source)):
        return {}
    found: dict[str, Array] = {}
    waiting = [Path(source).resolve()]
    while waiting:
        path = waiting.pop()
        if path.as_posix() not in found and path.is_file():
            code = require_file(path, _MAX_DRIVER_BYTES).read_bytes()
            found[path.as_posix()] = np.frombuffer(code, np.uint8)
            waiting += [path.with_name(f"{module}.py") for module in _imports(code)]
    return found


def _imports(code: bytes) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except (SyntaxError, ValueError, RecursionError):  # The other Python will say what is wrong.
        return []
    modules = [x.name for node in nodes if isinstance(node, ast.Import) for x in node.names]
    return modules + [x.module for x in nodes if isinstance(x, ast.ImportFrom) and x.module]
