"""Integrating a nonlinear system under sampled inputs."""

import warnings
from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array
from calib.theory.nonlinear import Field


def iterate_map(advance: Field, inputs: Array, forcing: Array, dt: float) -> Array:
    """Return the states of x[t + 1] = advance(x[t], u[t]) + dt forcing[t], from zero."""
    states = np.zeros((len(inputs) + 1, forcing.shape[1]))
    for t in range(len(inputs)):
        states[t + 1] = advance(states[t : t + 1], inputs[t : t + 1])[0] + dt * forcing[t]
    return states[1:]


def solve_ode(field: Field, inputs: Array, forcing: Array, dt: float, radii: Array) -> Array:
    """Return the states of dx/dt = field(x, u) + forcing at the end of each step, from zero.

    They are NaN from where the solver gives up.
    """
    from scipy.integrate import ODEintWarning, odeint

    # The forcing is summed beforehand, so that no kick can fall between the solver's steps.
    summed_forcing = np.pad(np.cumsum(forcing, 0) * dt, ((1, 0), (0, 0)))
    # The inputs are joined by lines: a staircase would make the solver stop at each step.
    at_edges = np.vstack([inputs[:1], (inputs[:-1] + inputs[1:]) / 2, inputs[-1:]])
    input_slopes = np.diff(at_edges, axis=0) / dt
    last_step = len(inputs) - 1

    def unforced_rate(unforced: Array, time: float) -> Array:
        step = min(int(time / dt), last_step)
        elapsed = time - step * dt
        state = unforced + summed_forcing[step] + forcing[step] * elapsed
        return field(state[None], (at_edges[step] + input_slopes[step] * elapsed)[None])[0]

    times = np.arange(len(inputs) + 1) * dt
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ODEintWarning)
        unforced, report = odeint(
            unforced_rate,
            np.zeros(len(radii)),
            times,
            rtol=1e-7,
            atol=1e-8 * radii,
            hmax=max(times[-1] / 200, dt),  # A state at rest must not step over a later input.
            mxstep=2000,
            full_output=True,
        )
    reached = np.logical_and.accumulate(report["tcur"] >= times[1:] - 1e-6 * dt)
    return np.where(reached[:, None], (unforced + summed_forcing)[1:], np.nan)


def iterate_euler(unforced: Callable[[Array], Array], added: Array, dt: float) -> Array:
    """Return the states of x[t] = x[t - 1] + dt (unforced(x[t - 1]) + added[t]), from zero."""
    states = np.zeros((len(added) + 1, added.shape[1]))
    with np.errstate(all="ignore"):
        for t, row in enumerate(added):
            states[t + 1] = states[t] + dt * (unforced(states[t]) + row)
    return states[1:]


def runge_kutta(
    unforced: Callable[[Array], Array], added: Array, dt: float, longest: float
) -> Array:
    """Return the states of dx/dt = unforced(x) + added at the end of each step, from zero.

    It takes steps of its own, of at most `longest` seconds. That suits equations with kinks, on
    which an adaptive solver is slow. What is added is summed exactly, so no kick falls between
    steps.
    """
    edges = dt * np.arange(len(added) + 1)
    summed_up = np.pad(np.cumsum(added, 0) * dt, ((1, 0), (0, 0)))
    count = int(np.ceil(edges[-1] / longest))
    step = edges[-1] / count
    # The sums at the ends and the middles of the steps.
    sums = _interpolate(np.arange(2 * count + 1) * (step / 2 / dt), summed_up)
    rest = np.zeros((count + 1, added.shape[1]))
    with np.errstate(all="ignore"):
        for i in range(count):
            start, middle, end = rest[i] + sums[2 * i : 2 * i + 3]
            k1 = unforced(start)
            k2 = unforced(middle + step / 2 * k1)
            k3 = unforced(middle + step / 2 * k2)
            k4 = unforced(end + step * k3)
            rest[i + 1] = rest[i] + step / 6 * (k1 + 2 * (k2 + k3) + k4)
    return _interpolate(edges[1:] / step, rest) + summed_up[1:]


def _interpolate(positions: Array, rows: Array) -> Array:
    below = np.minimum(positions.astype(int), len(rows) - 2)
    return rows[below] + (positions - below)[:, None] * (rows[below + 1] - rows[below])
