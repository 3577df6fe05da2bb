"""Loading a system, by picking the reader that suits what the user named."""

import inspect
import os
from pathlib import Path
from typing import Any

from calib.base.errors import InputError
from calib.base.files import PathLike
from calib.base.options import bind_options
from calib.base.specs import parse_spec, require_keys, split_object, suggest
from calib.systems.base import System
from calib.systems.builtin import BUILT_IN, make_built_in
from calib.systems.foreign import from_foreign
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.toml_file import read_system

# Also a `nengo.Network`, or a linear system of Nengo, SciPy or python-control.
SystemLike = System | PathLike | Any


def load_system(system: SystemLike, **options: Any) -> System:
    """Load a system, to look at it or to pass it on.

    Parameters
    ----------
    system : a spec such as ``oscillator,frequency=5``; a TOML or Python file; a Nengo network; or a
        linear system of Nengo, SciPy or python-control
    options : as in a spec: a built-in's, a file's parameters, or a Nengo model's `duration`

    Returns
    -------
    The `System`.

    Raises
    ------
    InputError : if there is no such system or option, or the file is malformed

    Examples
    --------
    >>> system = calib.load_system("integrator")
    >>> ideal = system.simulate([[0.5]] * 1000, dt=0.001)
    >>> ideal[-1].round(2)
    array([0.5])
    """
    if not isinstance(system, str | os.PathLike):
        return _from_object(system, None, options)
    spec = os.fspath(system)
    is_file = os.path.isfile(spec) and "." in spec  # Its name may hold a comma.
    name, written = (spec, {}) if is_file else parse_spec(spec)
    options = written | options
    if name in BUILT_IN:
        return make_built_in(name, options)
    if name.endswith(".py"):
        return _from_script(name, None, options)
    script, attribute = split_object(name)
    if script.endswith(".py"):
        return _from_script(script, attribute, options)
    if Path(name).suffix.lower() != ".toml" and not os.path.isfile(name):
        raise InputError(f'there is no system or TOML file "{name}"; {suggest(name, BUILT_IN)}')
    return read_system(Path(name), options)


def _from_object(found: Any, name: str | None, options: dict[str, Any]) -> System:
    if hasattr(found, "all_ensembles"):
        from calib.nengo_io.model import read_model

        def read(duration: float = 2.0) -> System:
            return read_model(found, duration, name)

        return read(**bind_options("a Nengo model", read, options))
    require_keys(name or "the system", options, ())
    system = found if isinstance(found, System) else from_foreign(found)
    if system is None:
        raise InputError(
            f"an object of type {type(found).__name__} is not a system, a Nengo network, "
            "a spec or a path."
        )
    return system


def _from_script(path: str, name: str | None, options: dict[str, Any]) -> System:
    """Return the system for an object in a script: a network, a system, or a function f(x, u)."""
    from calib.nengo_io.script import load_from_script

    found = load_from_script(path, name)
    name = name or "model"
    if not inspect.isfunction(found):
        return _from_object(found, Path(path).stem, options)

    def wrap(states: int, inputs: int = 0, radii: float = 1.0, input_radii: float = 1.0) -> System:
        return NonlinearSystem(
            found, states, inputs, name=name, radii=radii, input_radii=input_radii
        )

    return wrap(**bind_options(f'the function "{name}"', wrap, options))
