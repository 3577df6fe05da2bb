"""Compilation with numba, cached on disk wherever a folder can be written."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], inline: bool = False) -> Callable[..., Any]:
    """Compile `function` on first use. It releases the GIL, so threads can share the work."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": True,
        "inline": "always" if inline else "never",
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into its callers, which saves passing arrays in an inner loop."""
    return compiled(function, inline=True)
