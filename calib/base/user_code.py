"""Loading a class or function from a Python file or module that the user names."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

from calib.base.errors import CalibError, InputError, error_summary
from calib.base.files import require_file
from calib.base.specs import suggest


def load_object(source: str, name: str) -> Any:
    """Return `name` from a Python file or module. This runs the user's code, as asked."""
    try:
        if source.endswith(".py"):
            module, failure = run_file(source)
            if failure is not None:
                raise failure
        else:
            module = importlib.import_module(source)
    except CalibError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {source}: {error_summary(error)}") from error
    return attribute_of(module, source, name)


def attribute_of(module: ModuleType, source: str, name: str) -> Any:
    """Return `name` from a module that was loaded from `source`."""
    if not hasattr(module, name):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f'{source} has no "{name}"; {suggest(name, public)}')
    return getattr(module, name)


def run_file(source: str, run_name: str | None = None) -> tuple[ModuleType, BaseException | None]:
    """Run a Python file. Return it as a module, as far as it got, and what stopped it."""
    path = require_file(source).resolve()
    module = ModuleType(run_name or f"_calib_user_{path.stem}")
    module.__file__ = str(path)
    if run_name is None:
        sys.modules[module.__name__] = module  # Dataclasses look their module up by name.
    sys.path.append(str(path.parent))  # As for a script, its neighbours can be imported.
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        return module, error
    finally:
        sys.path.remove(str(path.parent))
    return module, None
