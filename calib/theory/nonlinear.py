"""The paper's two theorems: drive a synapse with sum_i c_i x^(i), and its output is x."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calib.base.arrays import Array

# Maps states (points, d) and inputs (points, q) to (points, d).
Field = Callable[[Array, Array], Array]


def symbolic_derivatives(
    field: Sequence[Any],
    states: Sequence[Any],
    inputs: Sequence[Sequence[Any]],
    previous: Sequence[Any],
) -> list[Any]:
    """Return the time derivative of the sympy expressions `previous`, along dx/dt = `field`.

    `inputs[j]` holds the symbols for derivative j of the inputs.
    """
    rates = dict(zip(states, field))
    for now, following in itertools.pairwise(inputs):
        rates |= dict(zip(now, following))

    def chain_rule(term: Any) -> Any:
        symbols = sorted(term.free_symbols, key=str)
        return sum((term.diff(symbol) * rates[symbol] for symbol in symbols), start=0 * term)

    return [chain_rule(term) for term in previous]


def numeric_derivatives(
    field: Field, states: Array, inputs: Array, order: int, step: float
) -> Array:
    """Return (points, order + 1, d): x and its derivatives, by central differences along the flow.

    Parameters
    ----------
    inputs : (order, points, q), the inputs and their derivatives
    step : a time, in seconds, in which the state moves by about a thousandth of its range
    """

    def derivative(i: int, x: Array, u: Array) -> Array:
        if i <= 1:
            return field(x, u[0]) if i else x
        dx = step * field(x, u[0])
        du = step * u[1:i]
        ahead = derivative(i - 1, x + dx, u[: i - 1] + du)
        behind = derivative(i - 1, x - dx, u[: i - 1] - du)
        return (ahead - behind) / (2 * step)

    return np.stack([derivative(i, states, inputs) for i in range(order + 1)], 1)


def look_ahead(advance: Field, states: Array, inputs: Array, order: int) -> Array:
    """Return (points, order + 1, d): x[t] to x[t + order], for `inputs` (order, points, q)."""
    ahead = [states]
    for i in range(order):
        ahead.append(advance(ahead[-1], inputs[i]))
    return np.stack(ahead, 1)


def flow(field: Field, dt: float, substeps: int = 1) -> Field:
    """Return the map over `dt` of dx/dt = `field` with its input held, by Runge-Kutta steps."""
    h = dt / substeps

    def advance(x: Array, u: Array) -> Array:
        for _ in range(substeps):
            k1 = field(x, u)
            k2 = field(x + h / 2 * k1, u)
            k3 = field(x + h / 2 * k2, u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(x + h * k3, u))
        return x

    return advance


def differences(ahead: Array, dt: float) -> Array:
    """Return ((z - 1) / dt)^i x from z^i x, both (points, order + 1, d).

    In z, the coefficients of a slow synapse are large and nearly cancel. In this basis they do not.
    """
    return np.stack([np.diff(ahead, i, axis=1)[:, 0] / dt**i for i in range(ahead.shape[1])], 1)
