"""Mapping onto a lowpass with an axonal delay, H = exp(-delay s) / (tau s + 1), by Lambert W.

Throughout, y stands for 1 / H(s), the variable of the mapped system F^H.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
from scipy.linalg import expm
from scipy.special import lambertw

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.theory.mapping import Mapping, transfer

MAX_ORDER = 27
# The Pade equations lose about four digits for each order.
_DIGITS = 200


@dataclass(frozen=True)
class DelayedLowpass:
    """The synapse. Times are in seconds."""

    tau: float
    delay: float

    def __post_init__(self) -> None:
        require_range("the time constant", self.tau, 1e-9)
        require_range("the axonal delay", self.delay, 1e-6 * self.tau, 100 * self.tau)

    def inverse(self, s: Array) -> Array:
        """Return y = 1 / H(s)."""
        return (self.tau * s + 1) * np.exp(self.delay * s)

    def variable(self, y: Array) -> Array:
        """Return the s on the principal branch at which 1 / H is y: the general substitution."""
        ratio = self.delay / self.tau
        return lambertw(ratio * np.exp(ratio) * np.asarray(y, complex)) / self.delay - 1 / self.tau

    def on_principal_branch(self, s: Array) -> Array:
        """Return where the footnote's condition holds, so that `variable` undoes `inverse`."""
        s = np.asarray(s, complex)
        eta = self.delay * s.imag
        inside = np.abs(eta) < np.pi
        edge = -np.cos(eta) / np.where(inside, np.sinc(eta / np.pi), 1)
        return inside & (self.delay * s.real + self.delay / self.tau > edge)

    @property
    def band(self) -> float:
        """The frequency, in Hz, up to which the footnote's condition holds."""
        omega = np.linspace(0, np.pi / self.delay, 10001)
        return float(omega[self.on_principal_branch(1j * omega)].max() / (2 * np.pi))

    def poles(self, mapping: Mapping) -> Array:
        """Return the loop's rightmost pole for each eigenvalue of the feedback, in 1/s."""
        return self.variable(np.linalg.eigvals(mapping.a))

    def response(self, mapping: Mapping, s: Array) -> Array:
        """Return (..., p, q), the transfer function of the whole loop."""
        return transfer(mapping.a, mapping.b, mapping.c, mapping.d, self.inverse(s))


def delay_series(theta: float, synapse: DelayedLowpass, terms: int, at_dc: bool = False) -> list:
    """Return the Taylor coefficients of F^H for a pure delay of `theta`, as mpmath numbers.

    The paper expands about y = 0. With `at_dc` it is about y = 1, which is s = 0.
    """
    with mpmath.workdps(_DIGITS):
        span, tau, delay = map(mpmath.mpf, (theta, synapse.tau, synapse.delay))
        r, d = span / delay, delay / tau * mpmath.exp(delay / tau)
        if not at_dc:
            scale = mpmath.exp(span / tau) * r
            return [
                scale * (i + r) ** (i - 1) / mpmath.factorial(i) * (-d) ** i for i in range(terms)
            ]
        # With y = 1 + t, s(t) solves (1 + t)(tau + delay + delay tau s) s' = 1 + tau s.
        s, factor = [mpmath.mpf(0)], [tau + delay]
        slope: list = []
        for n in range(terms):
            known = mpmath.fsum(factor[i] * slope[n - i] for i in range(1, n + 1))
            slope.append(((n == 0) + tau * s[n] - known) / factor[0])
            s.append(slope[n] / (n + 1))
            factor.append(delay * tau * (s[n + 1] + s[n]) + (tau + delay) * (n == 0))
        result = [mpmath.mpf(1)]  # exp(-theta s), whose derivative is -theta s' times itself.
        for n in range(terms - 1):
            result.append(
                -span * mpmath.fsum(slope[i] * result[n - i] for i in range(n + 1)) / (n + 1)
            )
        return result


def map_delay(theta: float, order: int, synapse: DelayedLowpass, at_dc: bool = False) -> Mapping:
    """Return the [order-1/order] Pade form of F^H for a pure delay, as a balanced state space."""
    require_range("the order of a Lambert-W delay", order, 1, MAX_ORDER)
    require_range("theta / tau", theta / synapse.tau, 1e-6, 200)
    with mpmath.workdps(_DIGITS):
        try:
            top, bottom = mpmath.pade(
                delay_series(theta, synapse, 2 * order, at_dc), order - 1, order
            )
        except ZeroDivisionError:
            raise InputError(
                f"this delay has no Pade form of order {order}; try another."
            ) from None
        # Sample where the loop works, and on to the largest pole, so that every state is seen.
        radius = 1 + max(
            abs(bottom[j] / bottom[-1]) ** (mpmath.mpf(1) / (order - j)) for j in range(order)
        )
        reach = max(float(radius) / synapse.tau, 4 * order / theta)
        omega = np.geomspace(0.02 / theta, reach, 40 * order + 100)
        y = synapse.inverse(1j * omega)

        def values(polynomial: list) -> list:
            return [mpmath.polyval(polynomial[::-1], mpmath.mpc(point) - at_dc) for point in y]

        below = values(bottom)
        least = min(map(abs, below))
        start = np.array([complex(least / value) for value in below])
        wanted = np.array([complex(above / value) for above, value in zip(values(top), below)])
    return _realise(y, np.sqrt(np.gradient(omega)), start, wanted, order)


def _real(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])


def _realise(y: Array, weights: Array, start: Array, wanted: Array, order: int) -> Mapping:
    """Realise polynomial(y) * `start` from its samples, never touching its coefficients.

    Arnoldi's process turns start, y start, y^2 start... into states that are orthonormal over
    frequency, where a companion or modal form would cancel many digits.
    """
    states: Any = np.empty((len(y), 0), complex)
    new = weights * start
    for _ in range(order):
        for _ in range(2):
            new = new - states @ (states.conj().T @ new).real
        states = np.column_stack([states, new / np.linalg.norm(new)])
        new = y * states[:, -1]
    known = _real(np.column_stack([states, weights]))
    step = np.linalg.lstsq(known, _real(y[:, None] * states), rcond=1e-15)[0].T
    a, b = step[:, :-1], step[:, -1:]
    c = (states.conj().T @ (weights * wanted)).real[None]
    # The states' Gramian is the identity, so balancing only has to turn and scale them.
    seen = _real(weights[:, None] * transfer(a.T, c.T, np.eye(order), np.zeros(1), y)[:, :, 0])
    _, sizes, turn = np.linalg.svd(seen, full_matrices=False)
    back = np.sqrt(np.maximum(sizes, 1e-8 * sizes[0]))[:, None] * turn
    forward = np.linalg.inv(back)
    return Mapping(back @ a @ forward, back @ b, c @ forward, np.zeros((1, 1)), (back @ b)[None])


def map_system(
    a: Array, b: Array, c: Array, d: Array, synapse: DelayedLowpass, top: float
) -> Mapping:
    """Return F^H(y) = F(variable(y)) for any linear system, accurate up to `top` Hz.

    Notes
    -----
    Its poles and residues are exact: A^H = 1 / H(A), and B^H is the derivative of that times B.
    What is left is smooth but not rational. It is fitted over the band by a feedthrough and by one
    more state for each input, which only passes that input through the synapse.
    """
    (size, inputs), eye = b.shape, np.eye(len(a))
    lowpass, ahead = synapse.tau * a + eye, expm(synapse.delay * a)
    feedback, into = lowpass @ ahead, (synapse.tau * eye + synapse.delay * lowpass) @ ahead @ b
    # Slightly off the axis, so that no sample meets the pole of an integrator or an oscillator.
    s = 2j * np.pi * top * (np.linspace(0, 1, 64) - 0.0123j)
    y = synapse.inverse(s)
    rest = (transfer(a, b, c, d, s) - transfer(feedback, into, c, d, y)).reshape(len(s), -1)
    through, passed = np.linalg.lstsq(_real(np.column_stack([y**0, 1 / y])), _real(rest))[0]
    whole = np.zeros((size + inputs, size + inputs))
    whole[:size, :size] = feedback
    into = np.vstack([into, np.eye(inputs)])
    return Mapping(
        whole,
        into,
        np.hstack([c, passed.reshape(d.shape)]),
        d + through.reshape(d.shape),
        into[None],
    )


def frequency_error(
    mapping: Mapping, synapse: DelayedLowpass, wanted: Callable[[Array], Array], hertz: Array
) -> Array:
    """Return the largest |F^H(1 / H) - F| over inputs and outputs, at each frequency."""
    s = 2j * np.pi * np.asarray(hertz, float)
    return np.abs(synapse.response(mapping, s) - wanted(s)).reshape(len(s), -1).max(1, initial=0)
