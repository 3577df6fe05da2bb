"""Linear systems from other libraries: Nengo's filters, SciPy's and python-control's."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from calib.base.errors import InputError
from calib.systems.linear import LinearSystem


def from_foreign(system: Any) -> LinearSystem | None:
    """Return `system` as a `LinearSystem`, or None if it is of no known kind.

    They are told by their attributes, so none of the libraries has to be imported. All of them
    write polynomials highest power first.
    """
    if hasattr(system, "zeros") and hasattr(system, "to_tf") and not hasattr(system, "A"):
        system = system.to_tf()
    is_state_space, is_ratio = (
        all(hasattr(system, key) for key in keys) for keys in ("ABCD", ("num", "den"))
    )
    if not is_state_space and not is_ratio:
        return None
    if getattr(system, "dt", None) or not getattr(system, "analog", True):
        raise InputError(
            f"this {type(system).__name__} is in discrete time; give its continuous form."
        )
    if is_state_space:
        return LinearSystem(system.A, system.B, system.C, system.D)
    if np.isscalar(system.den[0]):  # One input, and one denominator for all outputs.
        grid = [[(top, system.den)] for top in np.atleast_2d(system.num)]
    else:
        grid = [list(zip(*rows)) for rows in zip(system.num, system.den)]
    if len(grid) == len(grid[0]) == 1:
        top, bottom = grid[0][0]
        return LinearSystem.from_transfer_function(top[::-1], bottom[::-1])
    return _side_by_side(grid)


def _side_by_side(grid: list[list[tuple]]) -> LinearSystem:
    """Realise each entry of a transfer matrix by itself."""
    outputs, inputs = np.eye(len(grid)), np.eye(len(grid[0]))
    a, b, c, d = [], [], [], np.zeros((len(outputs), len(inputs)))
    for (i, j), _ in np.ndenumerate(d):
        top, bottom = (np.trim_zeros(np.asarray(x, float), "f") for x in grid[i][j])
        if len(top) <= 1 and len(bottom) == 1:
            d[i, j] = top.sum() / bottom[0]
        elif len(top):
            part = LinearSystem.from_transfer_function(top[::-1], bottom[::-1])
            a.append(part.a)
            b.append(part.b * inputs[j])
            c.append(outputs[:, i : i + 1] * part.c)
            d[i, j] = part.d[0, 0]
    if not a:
        raise InputError("this transfer matrix is a plain gain, with no state to realise.")
    return LinearSystem(block_diag(*a), np.vstack(b), np.hstack(c), d).scaled()
