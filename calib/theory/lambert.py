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
        expand = _series_about_one if at_dc else _series_about_zero
        return expand(mpmath.mpf(theta), mpmath.mpf(synapse.tau), mpmath.mpf(synapse.delay), terms)


def _series_about_zero(theta: Any, tau: Any, delay: Any, terms: int) -> list:
    """Return the paper's closed form, with its letters r and d."""
    r = theta / delay
    d = delay / tau * mpmath.exp(delay / tau)
    scale = mpmath.exp(theta / tau) * r
    return [scale * (i + r) ** (i - 1) / mpmath.factorial(i) * (-d) ** i for i in range(terms)]


def _series_about_one(theta: Any, tau: Any, delay: Any, terms: int) -> list:
    """Return the series in t = y - 1, by matching powers in two differential equations."""
    # First s(t), which solves (1 + t)(tau + delay + delay tau s) s' = 1 + tau s.
    s = [mpmath.mpf(0)]
    s_prime: list = []
    factor = [tau + delay]  # Of s' on the left.
    for n in range(terms):
        right_side = tau * s[n] if n else 1
        known = mpmath.fsum(factor[i] * s_prime[n - i] for i in range(1, n + 1))
        s_prime.append((right_side - known) / factor[0])
        s.append(s_prime[n] / (n + 1))
        factor.append(delay * tau * (s[n + 1] + s[n]))
        if n == 0:
            factor[1] += tau + delay
    # Then exp(-theta s), whose derivative is -theta s' times itself.
    result = [mpmath.mpf(1)]
    for n in range(terms - 1):
        product = mpmath.fsum(s_prime[i] * result[n - i] for i in range(n + 1))
        result.append(-theta * product / (n + 1))
    return result


def map_delay(theta: float, order: int, synapse: DelayedLowpass, at_dc: bool = False) -> Mapping:
    """Return the [order-1/order] Pade form of F^H for a pure delay, as a balanced state space."""
    require_range("the order of a Lambert-W delay", order, 1, MAX_ORDER)
    require_range("theta / tau", theta / synapse.tau, 1e-6, 200)
    with mpmath.workdps(_DIGITS):
        taylor = delay_series(theta, synapse, 2 * order, at_dc)
        try:
            numerator, denominator = mpmath.pade(taylor, order - 1, order)
        except ZeroDivisionError:
            message = f"this delay has no Pade form of order {order}; try another."
            raise InputError(message) from None
        # Sample where the loop works, and on to the largest pole, so that every state is seen.
        pole_bound = 1 + max(
            abs(denominator[j] / denominator[-1]) ** (mpmath.mpf(1) / (order - j))
            for j in range(order)
        )
        highest = max(float(pole_bound) / synapse.tau, 4 * order / theta)
        omega = np.geomspace(0.02 / theta, highest, 40 * order + 100)
        y = synapse.inverse(1j * omega)
        centre = 1 if at_dc else 0

        def sampled(polynomial: list) -> list:
            return [mpmath.polyval(polynomial[::-1], mpmath.mpc(point) - centre) for point in y]

        below = sampled(denominator)
        smallest = min(map(abs, below))
        all_pole = np.array([complex(smallest / value) for value in below])
        wanted = np.array([complex(n / d) for n, d in zip(sampled(numerator), below)])
    return _realise(y, np.sqrt(np.gradient(omega)), all_pole, wanted, order)


def _stack_parts(values: Array) -> Array:
    """Return the real parts above the imaginary ones, for a fit with real unknowns."""
    return np.concatenate([values.real, values.imag])


def _realise(y: Array, weights: Array, start: Array, wanted: Array, order: int) -> Mapping:
    """Realise polynomial(y) * `start` from its samples, never touching its coefficients.

    Arnoldi's process turns start, y start, y^2 start... into states that are orthonormal over
    frequency, where a companion or modal form would cancel many digits.
    """
    states: Any = np.empty((len(y), 0), complex)
    new = weights * start
    for _ in range(order):
        for _ in range(2):  # Twice, to be orthogonal despite rounding.
            new = new - states @ (states.conj().T @ new).real
        states = np.column_stack([states, new / np.linalg.norm(new)])
        new = y * states[:, -1]
    known = _stack_parts(np.column_stack([states, weights]))
    a_and_b = np.linalg.lstsq(known, _stack_parts(y[:, None] * states), rcond=1e-15)[0].T
    a, b = a_and_b[:, :-1], a_and_b[:, -1:]
    c = (states.conj().T @ (weights * wanted)).real[None]
    # The controllability Gramian is the identity, so balancing only has to rotate and scale.
    adjoint = transfer(a.T, c.T, np.eye(order), np.zeros(1), y)[:, :, 0]
    observability = _stack_parts(weights[:, None] * adjoint)
    _, hankel_values, rotation = np.linalg.svd(observability, full_matrices=False)
    inverse = np.sqrt(np.maximum(hankel_values, 1e-8 * hankel_values[0]))[:, None] * rotation
    transform = np.linalg.inv(inverse)
    b = inverse @ b
    return Mapping(inverse @ a @ transform, b, c @ transform, np.zeros((1, 1)), b[None])


def band_samples(top: float) -> Array:
    """Return values of s that cover the band up to `top` Hz.

    They lie slightly off the axis, so that none meets the pole of an integrator or an oscillator.
    """
    return 2j * np.pi * top * (np.linspace(0, 1, 64) - 0.0123j)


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
    n_states, n_inputs = b.shape
    eye = np.eye(n_states)
    inverse_lowpass = synapse.tau * a + eye
    advance = expm(synapse.delay * a)
    a_mapped = inverse_lowpass @ advance
    b_mapped = (synapse.tau * eye + synapse.delay * inverse_lowpass) @ advance @ b

    s = band_samples(top)
    y = synapse.inverse(s)
    remainder = transfer(a, b, c, d, s) - transfer(a_mapped, b_mapped, c, d, y)
    regressors = _stack_parts(np.column_stack([np.ones_like(y), 1 / y]))
    direct, filtered = np.linalg.lstsq(regressors, _stack_parts(remainder.reshape(len(s), -1)))[0]

    b_mapped = np.vstack([b_mapped, np.eye(n_inputs)])
    return Mapping(
        a=np.pad(a_mapped, (0, n_inputs)),
        b=b_mapped,
        c=np.hstack([c, filtered.reshape(d.shape)]),
        d=d + direct.reshape(d.shape),
        b_derivatives=b_mapped[None],
    )


def frequency_error(
    mapping: Mapping, synapse: DelayedLowpass, wanted: Callable[[Array], Array], hertz: Array
) -> Array:
    """Return the largest |F^H(1 / H) - F| over inputs and outputs, at each frequency."""
    s = 2j * np.pi * np.asarray(hertz, float)
    return np.abs(synapse.response(mapping, s) - wanted(s)).reshape(len(s), -1).max(1, initial=0)
