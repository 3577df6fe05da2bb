"""Training runs. They never use the task's inputs, only their size and band."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.solve.trajectories import attractor_states, within_saturation
from calib.solve.typical_inputs import PERIODIC_LOW, TypicalInputs
from calib.systems.base import System
from calib.systems.signals import FREQUENCY_RANGE, Signal, noise, varied

_MIN_STEPS = 16

_KINDS = ("rehearsal", "driven", "rehearsal", "free")
# A driven episode starts this far out, and a free one somewhere in this range of radii.
_DRIVEN_START = 0.2
_FREE_START = (0.55, 0.9)
# In a free episode the inputs have this share of their size on the task.
_FREE_INPUT_SHARE = 0.25
# Episodes are scaled to peak somewhere in this range of radii.
_PEAK_RADIUS = (0.7, 0.95)
_SCALING_ATTEMPTS = 3
# Neurons follow the state no further than this many radii.
_EDGE = 1.1


@dataclass(frozen=True, eq=False)
class Episode:
    """Inputs (steps, q), a forcing on dx/dt (steps, d), and the ideal states (steps, d)."""

    inputs: Array
    forcing: Array
    states: Array
    dt: float
    is_rehearsal: bool = False

    @property
    def signals(self) -> Array:
        """(steps, q + d) all that the host sends: the inputs, then the forcing."""
        return np.hstack([self.inputs, self.forcing])


class Episodes:
    """Draws episodes that fill a system's range.

    The channels reach every state, whether or not the system's own input does. So each episode
    starts with a kick to a random state, and some are disturbed throughout.
    """

    def __init__(
        self, system: System, dt: float, duration: float, lag: float, rng: np.random.Generator
    ) -> None:
        self._system = system
        self._dt = dt
        self._rng = rng
        self._drawn = 0
        self._rehearsed = 0
        self.steps = max(round(duration / dt), _MIN_STEPS)

        self._typical = TypicalInputs.of(system)

        # A kick is slow enough for the synapses, yet short beside the run and the fastest pole.
        run_length = system.task.horizon or duration
        kick = min(1.5 * lag, run_length / 5, 3 / max(system.fastest_pole, 1e-9))
        self._kick_length = max(kick, 4 * dt)

    def take(self, count: int) -> list[Episode]:
        """Return new episodes. They are in turn rehearsals of the task, driven and free."""
        episodes = []
        for _ in range(count):
            kind = _KINDS[self._drawn % len(_KINDS)]
            self._drawn += 1
            if kind == "rehearsal" and self._system.task.horizon is None:
                episodes.append(self._rehearse())
            else:
                episodes.append(self._explore(driven=kind == "driven"))
        return episodes

    def _rehearse(self) -> Episode:
        """Return a stretch of inputs like the task's, with a kick to where the state then is."""
        system = self._system
        dt = self._dt
        inputs = system.task.rehearsal(dt, self._rng)
        forcing = varied(self._rng) * system.initial_forcing(len(inputs), dt)
        states = system.integrate(inputs, forcing, dt)
        # Successive rehearsals move through the task, and start at its beginning again.
        n_stretches = ceil_divide(len(inputs), self.steps)
        start = min(self._rehearsed % n_stretches * self.steps, max(len(inputs) - self.steps, 0))
        self._rehearsed += 1
        rows = slice(start, start + self.steps)
        inputs, forcing = inputs[rows], forcing[rows]
        if start:
            kick = self._signal("kick", 1, 1 / self._kick_length)
            forcing = kick[:, None] * within_saturation(system, states[start - 1])
        states = system.integrate(inputs, forcing, dt)
        return _within_range(system, Episode(inputs, forcing, states, dt, True))

    def _explore(self, driven: bool) -> Episode:
        """Return an episode from a random state, with the inputs large or small."""
        system = self._system
        represented, additive = self._draw_inputs(driven)
        start = self._draw_start(driven)
        is_chaotic = system.task.horizon is not None
        if is_chaotic:  # It fills only a thin part of its range, and needs no disturbance.
            start = attractor_states(system, 1, self._rng)[0]
        forcing = self._signal("kick", 1, 1 / self._kick_length)[:, None] * start
        if not driven and not is_chaotic:
            forcing += self._draw_disturbance()

        if is_chaotic:
            target = 0.7
            least = 0.0
        else:
            target = self._rng.uniform(*_PEAK_RADIUS)
            least = 0.9 * target if driven else 0.5
        level = 1.0
        for attempt in range(_SCALING_ATTEMPTS):
            inputs = represented + min(level, 2) * additive
            states = system.integrate(inputs, level * forcing, self._dt)
            episode = Episode(inputs, level * forcing, states, self._dt)
            radius = system.peak_radius(states)
            if radius < 1 and (radius > least or attempt > 0):
                break
            # Shrinking cannot hold an unstable system; it would only sink the state in noise.
            level = np.clip(level * target / radius, 0.15, 4)
        return _within_range(system, episode)

    def _signal(self, kind: str, amplitude: float, frequency: float) -> Array:
        return Signal(kind, amplitude, max(frequency, FREQUENCY_RANGE[0])).sample(
            self.steps, self._dt, self._rng
        )

    def _columns(self, columns: list[Array]) -> Array:
        return np.array(columns).reshape(-1, self.steps).T

    def _draw_inputs(self, driven: bool) -> tuple[Array, Array]:
        """Return the inputs that neurons represent, and the additive ones; each is (steps, q)."""
        system = self._system
        columns = []
        for signal, top in zip(system.task.signals, self._typical.bands):
            low = PERIODIC_LOW * top if driven and signal.is_periodic else 0.0
            columns.append(noise(self.steps, self._dt, low, top, self._rng))
        unit_noise = self._columns(columns)
        # An input that neurons represent visits all of the task's range, whatever the state does.
        wander = np.sin(1.5 * unit_noise + self._rng.uniform(-np.pi, np.pi, system.n_inputs))
        is_represented = np.isfinite(system.input_radii)
        represented = np.where(
            is_represented, self._typical.middle + self._typical.swing * wander, 0
        )
        additive = np.where(is_represented, 0, unit_noise * self._typical.rms)
        return represented, additive if driven else _FREE_INPUT_SHARE * additive

    def _draw_start(self, driven: bool) -> Array:
        start = np.zeros(self._system.n_states)
        for subspace in self._system.subspaces:
            direction = self._rng.standard_normal(len(subspace))
            start[list(subspace)] = direction / np.linalg.norm(direction)
        radius = _DRIVEN_START if driven else self._rng.uniform(*_FREE_START)
        return start * (self._system.radii * radius)

    def _draw_disturbance(self) -> Array:
        """A damped state forgets the kick, so it is kept moving in proportion to its damping."""
        system = self._system
        damping_ratio = np.clip(-np.median(system.poles().real) / system.rms_frequency, 0.02, 1)
        damping = damping_ratio * system.rms_frequency
        band = 1.5 * system.rms_frequency / (2 * np.pi)
        return self._columns([self._signal("noise", 0.3 * damping * r, band) for r in system.radii])


def _within_range(system: System, episode: Episode) -> Episode:
    """Cut an episode where an unstable system leaves the range that neurons can follow."""
    inside = np.abs(episode.states / system.radii).max(1) < _EDGE
    end = len(inside) if inside.all() else max(int(np.argmin(inside)), _MIN_STEPS)
    return replace(
        episode,
        inputs=episode.inputs[:end],
        forcing=episode.forcing[:end],
        states=episode.states[:end],
    )
