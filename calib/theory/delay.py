"""State-space forms of the Pade approximant to a pure delay."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov, svd
from scipy.special import eval_sh_legendre

from calib.base.arrays import Array


def legendre_delay(theta: float, order: int) -> tuple[Array, Array]:
    """Return A and B of the [order-1/order] Pade delay whose states are Legendre coefficients."""
    i, j = np.indices((order, order))
    rates = (2 * np.arange(order) + 1)[:, None] / theta
    return rates * np.where(i < j, -1.0, (-1.0) ** (i - j + 1)), rates * (-1.0) ** i[:, :1]


def legendre_taps(order: int, fractions: Array) -> Array:
    """Return (taps, order): the rows that read the input at `fractions` of the delay."""
    return eval_sh_legendre(np.arange(order), np.asarray(fractions, float)[:, None])


def balancing(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Return T and its inverse, such that x = T x' gives a stable system equal Gramians."""

    def square_root(gramian: Array) -> Array:
        values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
        return vectors * np.sqrt(np.maximum(values, 1e-30 * values.max()))

    controllability = square_root(solve_continuous_lyapunov(a, -b @ b.T))
    observability = square_root(solve_continuous_lyapunov(a.T, -c.T @ c))
    left, hankel_values, right = svd(observability.T @ controllability)
    transform = controllability @ right.T / np.sqrt(hankel_values)
    inverse = (observability @ left / np.sqrt(hankel_values)).T
    signs = np.where((inverse @ b)[:, 0] < 0, -1.0, 1.0)  # The SVD leaves each state's sign open.
    return transform * signs, signs[:, None] * inverse
