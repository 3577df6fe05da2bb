"""Short ideal runs that cover a system's range, on which decoders are fitted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.solve.sampling import sample_points
from calib.solve.typical_inputs import PERIODIC_LOW, TypicalInputs
from calib.systems.base import System

# A step is this many radians of the state's typical motion, so a run is about three cycles long.
_RADIANS_PER_STEP = 0.08
_STEPS = 240
# A system in discrete time takes every one of its own steps, but no more than this many.
_MAX_OWN_STEPS = 6000
# Each run first moves smoothly from rest to its starting point, as neurons must.
RAMP_STEPS = 20
# The runs take these sizes of input in turn, relative to the task's.
_INPUT_SIZES = (0, 1, 0.1, 0.6, 0, 0.8)
# And these disturbances, relative to the range: one against the state's damping, and a fast one.
_SLOW_DISTURBANCES = (0, 0, 0.35, 0, 0.35)
_FAST_DISTURBANCES = (0, 0, 0, 0.25, 0, 0, 0)
# However slow the task, kicks and steps move the state about as fast as the synapses do.
_LEAST_RADIANS_PER_LAG = 0.5
# Past the task's peak radius, taken within these bounds, the state is pushed back: fully so one
# width further out. Samples beyond the measured curves would spoil the fit within them.
_EDGE_BOUNDS = (0.8, 0.92)
_EDGE_WIDTH = 0.2
# Neurons saturate, which keeps a state within about this many radii.
_SATURATION_RADIUS = 1.2
_SINES = 4

# A chaotic system fills a thin part of its range, so only one run in this many starts elsewhere.
_OFF_ATTRACTOR_EVERY = 6
_INWARD = 0.5


@dataclass(frozen=True, eq=False)
class Trajectories:
    """States (steps, runs, d), with the inputs (steps, runs, q) and the forcing behind them."""

    states: Array
    inputs: Array
    forcing: Array
    dt: float

    def map(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return (steps, runs, ...) for a function of states (points, d) and inputs (points, q)."""
        steps, runs, _ = self.states.shape
        found = function(
            self.states.reshape(steps * runs, -1), self.inputs.reshape(steps * runs, -1)
        )
        return found.reshape(steps, runs, *found.shape[1:])


def draw_trajectories(system: System, runs: int, lag: float, reach: float = 1.0) -> Trajectories:
    """Return runs from evenly spread states, under inputs of the task's size and band.

    `reach` moves the edge, at which they are pushed back, outwards.
    """
    rng = np.random.default_rng(0)
    fast = max(system.rms_frequency, _LEAST_RADIANS_PER_LAG / lag)
    dt = _RADIANS_PER_STEP / fast
    if system.dt:
        dt = system.dt * int(np.clip(round(dt / system.dt), 1, _MAX_OWN_STEPS // _STEPS))
    times = dt * np.arange(-RAMP_STEPS, _STEPS)
    ramp = np.sin(np.pi / 2 * np.minimum(np.arange(len(times)) / RAMP_STEPS, 1)) ** 2

    def noise(low: float, top: float) -> Array:
        """Return (steps, runs) of unit RMS, between two frequencies in rad/s."""
        omega = rng.uniform(low, top, (_SINES, 1, runs))
        phase = rng.uniform(0, 2 * np.pi, (_SINES, 1, runs))
        return np.sin(omega * times[:, None] + phase).sum(0) / np.sqrt(_SINES / 2)

    inputs = np.zeros((len(times), runs, system.n_inputs))
    typical = TypicalInputs.of(system)
    for j, signal in enumerate(system.task.signals):
        top = 2 * np.pi * typical.bands[j]
        unit_noise = noise(PERIODIC_LOW * top if signal.is_periodic else 0, top)
        if np.isfinite(system.input_radii[j]):
            wander = np.sin(1.5 * unit_noise + rng.uniform(-np.pi, np.pi, runs))
            inputs[..., j] = typical.middle[j] + typical.swing[j] * wander
        else:
            # An input goes no further than on the task, beyond which it may overdrive the state.
            peak = max(np.abs(typical.middle[j]) + typical.swing[j], typical.rms[j], 1e-300)
            sized = typical.rms[j] * unit_noise * np.resize(_INPUT_SIZES, runs)
            inputs[..., j] = peak * np.tanh(sized / peak)
    inputs *= ramp[:, None, None]
    forcing = np.zeros((len(times), runs, system.n_states))
    for i, damping in enumerate(_damping(system)):
        slow = damping * noise(0, 1.5 * system.rms_frequency) * np.resize(_SLOW_DISTURBANCES, runs)
        quick = fast * noise(0, 2 * fast) * np.resize(_FAST_DISTURBANCES, runs)
        forcing[..., i] = system.radii[i] * (slow + quick)

    states = ramp[:, None, None] * _starting_states(system, runs, rng)
    advance = system.stepper(dt)
    edge = reach * float(np.clip(system.peak_radius(system.coarse_run.states), *_EDGE_BOUNDS))
    for t in range(RAMP_STEPS, len(times) - 1):
        forcing[t] -= _restoring(system, states[t], edge, dt)
        # Inputs stand at the states' own moments, so a step takes their mean.
        moved = advance(states[t], inputs[t : t + 2].mean(0), forcing[t])
        states[t + 1] = within_saturation(system, moved)
    return Trajectories(states, inputs, forcing, dt)


def _starting_states(system: System, runs: int, rng: np.random.Generator) -> Array:
    """Return (runs, d), spread over the range; for a chaotic system, mostly over its attractor."""
    starts = sample_points(tuple(range(system.n_states)), system.subspaces, runs) * system.radii
    if system.task.horizon is not None:
        on_attractor = np.arange(runs) % _OFF_ATTRACTOR_EVERY > 0
        starts[on_attractor] = attractor_states(system, int(on_attractor.sum()), rng)
    return starts


def attractor_states(system: System, count: int, rng: np.random.Generator) -> Array:
    """Return (count, d) states on a chaotic system's attractor, and within its loops.

    The fixed points within the loops may repel only weakly. A small error there captures a run that
    noise has carried inside, so they need as much care as the attractor.
    """
    from scipy.ndimage import uniform_filter1d

    _, states, dt = system.coarse_run
    one_cycle = max(round(2 * np.pi / system.rms_frequency / dt), 1)
    centres = uniform_filter1d(states, one_cycle, axis=0)
    rows = rng.integers(len(states), size=count)
    inwards = rng.uniform(-_INWARD, 1, (count, 1)).clip(0)
    return states[rows] + inwards * (centres[rows] - states[rows])


def within_saturation(system: System, states: Array) -> Array:
    """Return `states` held where neurons saturate, a little beyond the range."""
    edge = _SATURATION_RADIUS * system.radii
    return np.nan_to_num(states).clip(-edge, edge)


def _damping(system: System) -> Array:
    """Return (d,) in 1/s, how firmly each state resists a disturbance."""
    common = np.clip(-np.median(system.poles().real) / system.rms_frequency, 0.05, 1)
    rest = np.zeros((1, system.n_states))
    nudges = np.diag(1e-3 * system.radii)
    no_inputs = np.zeros((len(nudges), system.n_inputs))
    with np.errstate(all="ignore"):
        changes = system.state_derivative(nudges, no_inputs) - system.state_derivative(
            rest, no_inputs[:1]
        )
    own_leak = -np.nan_to_num(np.diag(changes)) / np.diag(nudges)
    return np.maximum(own_leak, common * system.rms_frequency)


def _restoring(system: System, states: Array, edge: float, dt: float) -> Array:
    """Return the forcing that keeps integrators and unstable systems within range."""
    force = np.zeros_like(states)
    strength = 0.3 / dt
    for subspace in map(list, system.subspaces):
        radius = np.linalg.norm(states[:, subspace] / system.radii[subspace], axis=1, keepdims=True)
        force[:, subspace] = np.clip((radius - edge) / _EDGE_WIDTH, 0, 1) ** 2 * states[:, subspace]
    return strength * force
