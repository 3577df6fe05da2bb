"""Loading a class or function from a Python file or module that the user names."""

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
        module = _load_file(source) if source.endswith(".py") else importlib.import_module(source)
    except CalibError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {source}: {error_summary(error)}") from error
    if not hasattr(module, name):
        public = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f'{source} has no "{name}"; {suggest(name, public)}')
    return getattr(module, name)


def _load_file(source: str) -> ModuleType:
    path = require_file(source).resolve()
    spec = importlib.util.spec_from_file_location(f"_calib_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # Dataclasses look their module up by name.
    sys.path.append(str(path.parent))  # As for a script, its neighbours can be imported.
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(str(path.parent))
    return module
