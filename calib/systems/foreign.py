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
    is_state_space = all(hasattr(system, key) for key in "ABCD")
    is_ratio = hasattr(system, "num") and hasattr(system, "den")
    if not is_state_space and not is_ratio:
        return None
    if getattr(system, "dt", None) or not getattr(system, "analog", True):
        raise InputError(
            f"this {type(system).__name__} is in discrete time; give its continuous form."
        )
    if is_state_space:
        return LinearSystem(system.A, system.B, system.C, system.D)
    if np.isscalar(system.den[0]):  # One input, and one denominator for all outputs.
        grid = [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    else:
        grid = [list(zip(*rows)) for rows in zip(system.num, system.den)]
    if len(grid) == len(grid[0]) == 1:
        numerator, denominator = grid[0][0]
        return LinearSystem.from_transfer_function(numerator[::-1], denominator[::-1])
    return _side_by_side(grid)


def _side_by_side(grid: list[list[tuple]]) -> LinearSystem:
    """Realise each entry of a transfer matrix by itself."""
    outputs = np.eye(len(grid))
    inputs = np.eye(len(grid[0]))
    a, b, c = [], [], []
    d = np.zeros((len(outputs), len(inputs)))
    for (i, j), _ in np.ndenumerate(d):
        numerator, denominator = (np.trim_zeros(np.asarray(x, float), "f") for x in grid[i][j])
        if len(numerator) <= 1 and len(denominator) == 1:
            d[i, j] = numerator.sum() / denominator[0]
        elif len(numerator):
            part = LinearSystem.from_transfer_function(numerator[::-1], denominator[::-1])
            a.append(part.a)
            b.append(part.b * inputs[j])
            c.append(outputs[:, i : i + 1] * part.c)
            d[i, j] = part.d[0, 0]
    if not a:
        raise InputError("this transfer matrix is a plain gain, with no state to realise.")
    return LinearSystem(block_diag(*a), np.vstack(b), np.hstack(c), d).scaled()
