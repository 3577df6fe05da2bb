"""The built-in systems. Each scales itself, and brings the task that it is scored on."""

from collections.abc import Callable

import numpy as np

from calib.systems.base import System
from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task
from calib.theory.delay import legendre_delay, legendre_taps
from devices.errors import require_choice, require_range


def integrator(frequency: float = 5.0, amplitude: float = 0.8) -> System:
    """dx/dt = u, driven for five periods so that x is a sine of this frequency and amplitude."""
    require_range("frequency", frequency, 0.01, 1000)
    require_range("amplitude", amplitude, 0.01, 1)
    signal = Signal("cosine", amplitude * 2 * np.pi * frequency, frequency)
    return LinearSystem([[0.0]], [[1.0]], name="integrator", task=Task((signal,), 5 / frequency))


def oscillator(frequency: float = 5.0, kick: float | None = None, duration: float = 2.0) -> System:
    """An undamped 2-D oscillator, started by a kick of area 0.8 that lasts a quarter period."""
    require_range("frequency", frequency, 0.01, 1000)
    kick = 0.25 / frequency if kick is None else kick
    require_range("kick", kick, 1e-5, 100)
    omega = 2 * np.pi * frequency
    task = Task((Signal("kick", 0.8, 1 / kick),), duration)
    return LinearSystem([[0, -omega], [omega, 0]], [[1], [0]], name="oscillator", task=task)


def delay(
    theta: float = 0.1,
    order: int = 6,
    form: str = "pade",
    taps: int = 1,
    frequency: float | None = None,
    smoothing: float = 0.01,
    duration: float | None = None,
) -> System:
    """A delay of `theta` seconds, or `taps` delays from 0 to `theta`, scored on noise."""
    require_range("theta", theta, 1e-4, 100)
    require_range("order", order, 1, 40)
    require_range("taps", taps, 1, 1024)
    require_choice("form", form, ("pade", "legendre"))
    signal = Signal("noise", 0.3, order / (6 * theta) if frequency is None else frequency)
    task = Task((signal,), 20 * theta if duration is None else duration, smoothing)
    c = legendre_taps(order, np.linspace(0, 1, taps) if taps > 1 else np.ones(1))
    system = LinearSystem(*legendre_delay(theta, order), c, name="delay", task=task)
    return (system.balanced() if form == "pade" else system).scaled()


BUILT_IN: dict[str, Callable[..., System]] = {
    "integrator": integrator,
    "oscillator": oscillator,
    "delay": delay,
}
