"""Short ideal runs that cover a system's range. Weights are fitted along them, and tried on them.

They never use the task's inputs, only their size and band.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from calib.base.arrays import Array
from calib.solve.sampling import sample_points
from calib.systems.base import System
from calib.systems.expansion import Groups
from calib.systems.structure import jacobians

# A step is this many radians of the state's typical motion, so a run is about three cycles long.
_RADIANS_PER_STEP = 0.08
_STEPS = 240
# A system in discrete time takes every one of its own steps, but no more than this many.
_MAX_OWN_STEPS = 6000
# Each run first moves smoothly from rest to its starting point, as neurons must.
RAMP_STEPS = 20
# Weights are fitted to so many runs, and so many more for each state and input, up to a limit.
_BASE_RUNS, _RUNS_PER_SIGNAL, _MAX_RUNS = 24, 10, 160
# The runs take these sizes of input in turn, relative to the task's.
_INPUT_SIZES = (0, 1, 0.1, 0.6, 0, 0.8, 0)
# Every second run is disturbed, by this share of the range against the state's damping. Runs on an
# attractor show few directions of motion, so one in six of those is shaken quickly, by the second.
_SLOW_DISTURBANCE, _FAST_DISTURBANCE = 0.35, 0.25
# However slow the task, kicks and steps move the state about as fast as the synapses do.
_LEAST_RADIANS_PER_LAG = 0.5
# Past the task's peak radius, taken within these bounds, the state is pushed back: fully so one
# width further out.
_EDGE_BOUNDS, _EDGE_WIDTH = (0.8, 0.92), 0.2
# A periodic input becomes noise near its own frequency: from this share of the top of its band.
_PERIODIC_LOW = 0.4
# Beyond this radius, tuning curves were not measured.
_MAX_RADIUS = 1.02
# Neurons saturate, which keeps a state within about this many radii.
SATURATION_RADIUS = 1.2
_SINES = 4
# A chaotic system fills a thin part of its range, so only one run in this many starts elsewhere.
_OFF_ATTRACTOR_EVERY = 6


@dataclass(frozen=True, eq=False)
class IdealRuns:
    """Arrays are (steps, runs, ...). The `forcing` on dx/dt holds for the step that follows."""

    inputs: Array
    forcing: Array
    values: Array
    dt: float

    def in_range(self, subspaces: Groups, reach: float = 1.0) -> Array:
        """Return (steps, runs), True where the represented values are within `reach` radii."""
        radius = np.max([np.linalg.norm(self.values[..., list(s)], axis=2) for s in subspaces], 0)
        # With many subspaces one is nearly always outside, so no more than half the steps go.
        return radius <= max(reach * _MAX_RADIUS, np.median(radius))


def training_runs(system: System, lag: float, reach: float = 1.0) -> IdealRuns:
    """Return the runs that weights are fitted to; always the same ones."""
    count = min(_BASE_RUNS + _RUNS_PER_SIGNAL * (system.n_states + system.n_inputs), _MAX_RUNS)
    return draw_runs(system, count, lag, np.random.default_rng(0), reach)


def draw_runs(
    system: System,
    count: int,
    lag: float,
    rng: np.random.Generator,
    reach: float = 1.0,
    duration: float | None = None,
) -> IdealRuns:
    """Return runs from evenly spread states. They fill the range out to about `reach` radii."""
    fast = max(system.rms_frequency, _LEAST_RADIANS_PER_LAG / lag)
    dt = _RADIANS_PER_STEP / fast
    if system.dt:
        dt = system.dt * int(np.clip(round(dt / system.dt), 1, _MAX_OWN_STEPS // _STEPS))
    steps = RAMP_STEPS + _STEPS if duration is None else max(round(duration / dt), RAMP_STEPS) + 1
    times = dt * np.arange(steps)
    ramp = np.sin(np.pi / 2 * np.minimum(np.arange(steps) / RAMP_STEPS, 1))[:, None, None] ** 2
    inputs = ramp * _draw_inputs(system, times, count, rng)
    shape = count, system.n_states
    noise = _noise(times, np.full(shape, 1.5 * system.rms_frequency), 0, rng)
    forcing = _SLOW_DISTURBANCE * reach * system.radii * _damping(system) * noise
    forcing[:, ::2] = 0
    if system.task.horizon is not None:
        noise = _noise(times, np.full(shape, 2 * fast), 0, rng)
        forcing[:, 2::6] = _FAST_DISTURBANCE * reach * system.radii * fast * noise[:, 2::6]

    states = ramp * _starting_states(system, count, reach, rng)
    advance = system.stepper(dt)
    edge = reach * float(np.clip(system.peak_radius(system.coarse_run.states), *_EDGE_BOUNDS))
    for t in range(steps - 1):
        # Inputs stand at the states' own moments, so a step takes their mean.
        mean_inputs = inputs[t : t + 2].mean(0)
        if t < RAMP_STEPS:
            forcing[t] = (states[t + 1] - advance(states[t], mean_inputs, 0 * forcing[t])) / dt
        else:
            forcing[t] -= _restoring(system, states[t], edge) / dt
            states[t + 1] = within_saturation(system, advance(states[t], mean_inputs, forcing[t]))
    values = system.represented_values(np.vstack(list(states)), np.vstack(list(inputs)))
    return IdealRuns(inputs, np.nan_to_num(forcing), values.reshape(steps, count, -1), dt)


def within_saturation(system: System, states: Array) -> Array:
    """Return `states` held where neurons saturate, a little beyond the range."""
    edge = SATURATION_RADIUS * system.radii
    return np.nan_to_num(states).clip(-edge, edge)


def _noise(times: Array, tops: Array, lows: Array | float, rng: np.random.Generator) -> Array:
    """Return (steps, runs, signals) of unit RMS, from shares `lows` of `tops` in rad/s to those."""
    shares, phases = rng.random((2, _SINES, 1, *tops.shape))
    sines = np.sin((lows + (1 - lows) * shares) * tops * times[:, None, None] + 2 * np.pi * phases)
    return sines.sum(0) / np.sqrt(_SINES / 2)


def _draw_inputs(system: System, times: Array, count: int, rng: np.random.Generator) -> Array:
    """Return (steps, runs, q). A band reaches a little past the task's, or the state's own."""
    on_task = system.coarse_run.inputs
    hertz = np.array([signal.frequency for signal in system.task.signals])
    tops = np.minimum(1.4 * 2 * np.pi * hertz, 2 * system.rms_frequency)
    lows = _PERIODIC_LOW * np.array([signal.is_periodic for signal in system.task.signals])
    noise = _noise(times, np.tile(tops, (count, 1)), lows, rng)
    rms = np.sqrt((on_task**2).mean(0))
    rms = np.where(rms > 0, rms, rms.max(initial=0))
    additive = rms * noise * np.resize(_INPUT_SIZES, count)[:, None]
    # An input that neurons represent visits all of the task's range, whatever the state does.
    middle = (on_task.max(0) + on_task.min(0)) / 2
    swing = 1.08 * np.ptp(on_task, axis=0) / 2 + 0.05 * np.abs(middle)
    represented = middle + swing * np.sin(1.5 * noise + rng.uniform(-np.pi, np.pi, noise.shape[1:]))
    return np.where(np.isfinite(system.input_radii), represented, additive)


def _starting_states(system: System, count: int, reach: float, rng: np.random.Generator) -> Array:
    """Return (runs, d), spread over the range; for a chaotic system, mostly over its attractor."""
    points = sample_points(tuple(range(system.n_states)), system.subspaces, count)
    starts = reach * system.radii * points
    if system.task.horizon is not None:
        on_attractor = np.arange(count) % _OFF_ATTRACTOR_EVERY > 0
        starts[on_attractor] = attractor_states(system, int(on_attractor.sum()), rng)
    return starts


def attractor_states(system: System, count: int, rng: np.random.Generator) -> Array:
    """Return (count, d) states on a chaotic attractor, and within its loops, where noise leads."""
    _, states, dt = system.coarse_run
    centres = uniform_filter1d(states, max(round(2 * np.pi / system.rms_frequency / dt), 1), axis=0)
    rows = rng.integers(len(states), size=count)
    inwards = rng.uniform(-0.5, 1, (count, 1)).clip(0)
    return states[rows] + inwards * (centres[rows] - states[rows])


def _damping(system: System) -> Array:
    """Return (d,) in 1/s, how firmly each state resists a disturbance."""
    rest, no_inputs = np.zeros((1, system.n_states)), np.zeros((1, system.n_inputs))
    with np.errstate(all="ignore"):
        at_rest = jacobians(
            system.state_derivative, rest, no_inputs, system.radii, no_inputs[0] + 1
        )
    return np.maximum(-np.diag(at_rest.by_state[0]), 0.05 * system.rms_frequency)


def _restoring(system: System, states: Array, edge: float) -> Array:
    """Return what a step takes off `states`, to keep integrators and unstable systems in range."""
    taken = np.zeros_like(states)
    for subspace in map(list, system.subspaces):
        radius = np.linalg.norm(states[:, subspace] / system.radii[subspace], axis=1, keepdims=True)
        taken[:, subspace] = np.clip((radius - edge) / _EDGE_WIDTH, 0, 1) ** 2 * states[:, subspace]
    return 0.3 * taken
