"""Compilation with numba, cached on disk wherever a folder can be written.

Write compiled code in plain loops. An operation on whole arrays can take a second to compile.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from calib.base.interrupts import defer_signals_while_compiling

defer_signals_while_compiling()

_IMPORT = re.compile(rb"^from ((?:calib|devices)[\w.]*) import", re.M)


def compiled(function: Callable[..., Any], inline: bool = False) -> Callable[..., Any]:
    """Compile `function` on first use. It releases the GIL, so threads can share the work."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": True,
        "inline": "always" if inline else "never",
    }
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return numba.njit(**options)(function)
    # Numba checks only the function's own file, though its code holds that of its callees too.
    with suppress(AttributeError, OSError):
        index = dispatcher._cache._cache_file
        index._source_stamp = index._source_stamp, _stamp_of_callees(function.__module__)
    return dispatcher


@cache
def _stamp_of_callees(module: str) -> str:
    """Return a hash of a module and of those that it imports from, as far as they compile code."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    digest = hashlib.sha256(source)
    for name in map(bytes.decode, _IMPORT.findall(source) if b"calib.base.jit" in source else ()):
        if name in sys.modules and name not in (module, __name__):
            digest.update(_stamp_of_callees(name).encode())
    return digest.hexdigest()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into its callers, which saves passing arrays in an inner loop."""
    return compiled(function, inline=True)
