"""Mapping a linear system onto a polynomial synapse (the paper's general case).

The algebra is the same in s, in z and in the difference (z - 1) / dt.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from calib.base.arrays import Array


def derivative_matrices(a: Array, b: Array, order: int) -> tuple[Array, Array]:
    """Return the matrices of x^(i) = A^i x + sum_j A^(i-j-1) B u^(j), for i = 0..order.

    Returns
    -------
    powers : (order + 1, d, d), indexed by i
    inputs : (order + 1, order + 1, d, q), indexed by j and then i
    """
    powers = np.array([np.linalg.matrix_power(a, i) for i in range(order + 1)])
    inputs = np.zeros((order + 1, order + 1, *b.shape))
    for j in range(order):
        inputs[j, j + 1 :] = powers[: order - j] @ b
    return powers, inputs


def recurrent_matrix(a: Array, coefficients: Array) -> Array:
    """Return sum_i c_i A^i, the feedback that makes the synapse realise A."""
    powers, _ = derivative_matrices(a, np.zeros((len(a), 0)), len(coefficients) - 1)
    return np.tensordot(coefficients, powers, 1)


def input_matrices(a: Array, b: Array, coefficients: Array) -> Array:
    """Return (k, d, q): the matrix for each input derivative (in z, each look-ahead) j < k."""
    _, inputs = derivative_matrices(a, b, len(coefficients) - 1)
    return np.einsum("i,jidq->jdq", coefficients, inputs[:-1])


def difference_form(a: Array, b: Array, dt: float) -> tuple[Array, Array]:
    """Return the zero-order-hold system as (x[t+1] - x[t]) / dt = A x[t] + B u[t].

    No identity is subtracted, so nothing cancels when dt is small; dt = 0 returns `a` and `b`.
    """
    d = len(a)
    block = np.zeros((2 * d, 2 * d))
    block[:d, :d] = a * dt
    block[:d, d:] = np.eye(d)
    mean_flow = expm(block)[:d, d:]
    return mean_flow @ a, mean_flow @ b


@dataclass(frozen=True, eq=False)
class Mapping:
    """The system F^H to put round a synapse H, so that F^H(1 / H) is the wanted F.

    Attributes
    ----------
    a, c, d : the feedback, output and feedthrough matrices
    b : the input matrix if the input is held, so that its derivatives are zero
    b_derivatives : (k, d, q), the exact input matrices: one for each derivative of the input or,
        in z, for each step of look-ahead
    """

    a: Array
    b: Array
    c: Array
    d: Array
    b_derivatives: Array

    def response(self, variable: complex, synapse: complex, held: bool = False) -> Array:
        """Return (p, q), the loop's transfer function at s or z, where H equals `synapse`."""
        powers = variable ** np.arange(len(self.b_derivatives))
        b = self.b if held else np.tensordot(powers, self.b_derivatives, 1)
        return transfer(self.a, b, self.c, self.d, 1 / synapse)


def transfer(a: Array, b: Array, c: Array, d: Array, variable: complex | Array) -> Array:
    """Return C (s I - A)^-1 B + D, (..., p, q), at each value of s or z."""
    shifted = np.asarray(variable)[..., None, None] * np.eye(len(a)) - a
    return c @ np.linalg.solve(shifted, np.broadcast_to(b, (*shifted.shape[:-1], b.shape[1]))) + d


def zero_order_hold(a: Array, b: Array, dt: float) -> tuple[Array, Array]:
    """Return the matrices of x[t + dt] = A x[t] + B u[t]."""
    a_difference, b_difference = difference_form(a, b, dt)
    return np.eye(len(a)) + dt * a_difference, dt * b_difference


def map_linear(
    a: Array, b: Array, c: Array, d: Array, coefficients: Array, discrete: bool = False
) -> Mapping:
    """Map a system onto the synapse 1 / sum_j c_j s^j; if `discrete`, all are in z."""
    inputs = input_matrices(a, b, coefficients)
    held = inputs.sum(0) if discrete else inputs[0]
    return Mapping(recurrent_matrix(a, coefficients), held, c, d, inputs)
