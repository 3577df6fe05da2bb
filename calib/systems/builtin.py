"""The built-in systems. Each scales itself, and brings the task that it is scored on."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from calib.base.errors import require_choice, require_range
from calib.base.options import bind_options
from calib.systems.base import System
from calib.systems.delay import DelaySystem
from calib.systems.linear import LinearSystem
from calib.systems.signals import DEFAULT_SMOOTHING, DURATION_RANGE, Signal, Task
from calib.theory.delay import legendre_delay, legendre_taps

_FREQUENCIES = (1e-5, 1e9)
# The options that set how fast a system is, each with its power of seconds.
_PACE_OPTIONS = {"frequency": -1, "speed": -1, "leak": -1, "theta": 1}

_TIME_OPTIONS = _PACE_OPTIONS | {"duration": 1}


def integrator(frequency: float = 5.0, amplitude: float = 0.8) -> System:
    """dx/dt = u, driven for five periods so that x is a sine of this frequency and amplitude."""
    require_range("frequency", frequency, *_FREQUENCIES)
    require_range("amplitude", amplitude, 0.01, 1)
    signal = Signal("cosine", amplitude * 2 * np.pi * frequency, frequency)
    return LinearSystem([[0.0]], [[1.0]], name="integrator", task=Task((signal,), 5 / frequency))


def oscillator(frequency: float = 5.0, kick: float | None = None, duration: float = 2.0) -> System:
    """An undamped 2-D oscillator, started by a kick of area 0.8 that lasts a quarter period."""
    require_range("frequency", frequency, *_FREQUENCIES)
    kick = 0.25 / frequency if kick is None else kick
    require_range("kick", kick, *DURATION_RANGE)
    omega = 2 * np.pi * frequency
    task = Task((Signal("kick", 0.8, 1 / kick),), duration)
    return LinearSystem([[0, -omega], [omega, 0]], [[1], [0]], name="oscillator", task=task)


def delay(
    theta: float = 0.1,
    order: int = 6,
    form: str = "pade",
    taps: int = 1,
    frequency: float | None = None,
    smoothing: float = DEFAULT_SMOOTHING,
    duration: float | None = None,
    exact: bool = False,
) -> System:
    """A delay of `theta` seconds, or `taps` delays from 0 to `theta`, scored on noise."""
    require_range("theta", theta, 1e-9, 1e5)
    require_range("order", order, 1, 40)
    require_range("taps", taps, 1, 1024)
    require_choice("form", form, ("pade", "legendre"))
    signal = Signal("noise", 0.3, order / (6 * theta) if frequency is None else frequency)
    task = Task((signal,), 20 * theta if duration is None else duration, smoothing)
    fractions = np.linspace(0, 1, taps) if taps > 1 else np.ones(1)
    system = LinearSystem(*legendre_delay(theta, order), legendre_taps(order, fractions), task=task)
    system = (system.balanced() if form == "pade" else system).scaled()
    return DelaySystem(
        delays=theta * fractions,
        exact=exact,
        a=system.a,
        b=system.b,
        c=system.c,
        name="delay",
        radii=system.radii,
        task=task,
        balls=system.subspaces,
    )


def _from_expressions(name: str, equations: dict[str, str], **rest: Any) -> System:
    from calib.systems.expressions import ExpressionSystem

    return ExpressionSystem(list(equations), list(equations.values()), name=name, **rest)


def controlled_oscillator(frequency: float = 5.0, duration: float = 2.0) -> System:
    """An oscillator whose second input sets its speed and direction, up to `frequency`."""
    require_range("frequency", frequency, *_FREQUENCIES)
    signals = (Signal("kick", 0.8, 4 * frequency), Signal("cosine", 0.9, frequency / 10))
    return _from_expressions(
        "controlled-oscillator",
        {"x": "-omega*speed*y + u", "y": "omega*speed*x"},
        inputs=["u", "speed"],
        parameters={"omega": 2 * np.pi * frequency},
        task=Task(signals, duration),
    )


def controlled_integrator(frequency: float = 2.0, leak: float = 10.0) -> System:
    """An integrator whose second input, from 0 to -1, opens a leak of up to `leak` per second."""
    require_range("frequency", frequency, *_FREQUENCIES)
    require_range("leak", leak, 0, 1e10)
    signals = (
        Signal("cosine", 1.4 * np.pi * frequency, frequency),
        Signal("cosine", 0.5, frequency / 4, -0.5),
    )
    return _from_expressions(
        "controlled-integrator",
        {"x": "leak*control*x + u"},
        inputs=["u", "control"],
        parameters={"leak": leak},
        task=Task(signals, 4 / frequency),
    )


def van_der_pol(frequency: float = 3.0, mu: float = 1.0, duration: float = 2.0) -> System:
    """Van der Pol's oscillator, kicked towards its limit cycle. `frequency` holds for small mu."""
    require_range("frequency", frequency, *_FREQUENCIES)
    require_range("mu", mu, 0, 5)
    return _from_expressions(
        "van-der-pol",
        {"x": "omega*y + u", "y": "omega*(mu*(1 - x**2)*y - x)"},
        inputs=["u"],
        parameters={"omega": 2 * np.pi * frequency, "mu": mu},
        # The limit cycle's extent, with a margin; its velocity grows with mu.
        radii=[2.6, 2.3 + 1.1 * mu + 0.12 * mu**2],
        task=Task((Signal("kick", 1.5, 8 * frequency),), duration),
    )


def lorenz(speed: float = 3.0, duration: float = 10.0) -> System:
    """Lorenz's attractor, at `speed` time units a second; z is measured from 25, to centre it."""
    require_range("speed", speed, *_FREQUENCIES)
    return _from_expressions(
        "lorenz",
        {"x": "k*10*(y - x)", "y": "k*(x*(3 - z) - y)", "z": "k*(x*y - 8/3*(z + 25))"},
        parameters={"k": speed},
        radii=[30, 36, 34],
        initial=[2, 4, -10],
        task=Task((), duration, horizon=min(0.5 / speed, duration)),
    )


BUILT_IN: dict[str, Callable[..., System]] = {
    "integrator": integrator,
    "oscillator": oscillator,
    "delay": delay,
    "controlled-oscillator": controlled_oscillator,
    "controlled-integrator": controlled_integrator,
    "van-der-pol": van_der_pol,
    "lorenz": lorenz,
}


def make_built_in(name: str, options: dict[str, Any]) -> System:
    """Return a built-in, which can follow a chip's time scale in whatever `options` leave open."""
    factory = BUILT_IN[name]
    options = bind_options(f'system "{name}"', factory, options)
    system = factory(**options)
    system.rebuild = partial(_at_time_scale, name, options)
    return system


def _at_time_scale(name: str, options: dict[str, Any], scale: float) -> System:
    factory = BUILT_IN[name]
    scaled_defaults = {
        key: parameter.default * scale ** _TIME_OPTIONS[key]
        for key, parameter in inspect.signature(factory).parameters.items()
        if key in _TIME_OPTIONS and parameter.default is not None
    }
    as_stated = factory(**options)
    if set(options) & set(_PACE_OPTIONS) and not as_stated.suits_time_scale(scale):
        return as_stated
    return factory(**(scaled_defaults | options)).at_time_scale(scale)
