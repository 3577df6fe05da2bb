"""Training runs for refinement. They never use the task's inputs, only their size and speed."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.systems.base import System
from calib.systems.signals import Signal, noise


@dataclass(frozen=True, eq=False)
class Episode:
    """Inputs (steps, q), a forcing on dx/dt (steps, d), and the ideal states (steps, d)."""

    inputs: Array
    forcing: Array
    states: Array
    number: int = 0


class Episodes:
    """Draws episodes that fill a system's range.

    The channels reach every state, whether or not the system's own input does. So each episode
    starts with a kick to a random state, and some are disturbed throughout.
    """

    def __init__(
        self, system: System, dt: float, duration: float, lag: float, rng: np.random.Generator
    ) -> None:
        self._system, self._dt, self._rng = system, dt, rng
        self.steps = max(round(duration / dt), 16)
        task = system.task
        seen = system.coarse_run[0]
        self._sizes = np.sqrt((seen**2).mean(0))
        self._sizes = np.where(self._sizes > 0, self._sizes, self._sizes.max(initial=0))
        self._middle, self._swing = (seen.max(0) + seen.min(0)) / 2, np.ptp(seen, axis=0) / 2
        self._bands = [
            min(1.4 * s.frequency, 2 * system.rms_frequency / (2 * np.pi)) for s in task.signals
        ]
        self._kick = min(
            1.5 * lag, (task.horizon or duration) / 5, 3 / max(system.fastest_pole, 1e-9)
        )
        self._drawn = 0

    def _signal(self, kind: str, amplitude: float, frequency: float) -> Array:
        return Signal(kind, amplitude, max(frequency, 1e-3)).sample(self.steps, self._dt, self._rng)

    def _columns(self, columns: list[Array]) -> Array:
        return np.array(columns).reshape(-1, self.steps).T

    def draw(self) -> Episode:
        """Return a new episode. They alternate between mostly driven and mostly free."""
        system, rng = self._system, self._rng
        self._drawn += 1
        driven = self._drawn % 2 == 1
        bounded = np.isfinite(system.input_radii)
        # What neurons add depends on speed, so a periodic task is trained on noise near its own.
        lows = [0.4 * (driven and s.kind in ("sine", "cosine")) for s in system.task.signals]
        shapes = self._columns(
            [
                noise(self.steps, self._dt, low * top, top, rng)
                for low, top in zip(lows, self._bands)
            ]
        )
        # An input that neurons represent visits all of the task's range, whatever the state does.
        wander = np.sin(1.5 * shapes + rng.uniform(-np.pi, np.pi, system.n_inputs))
        held = (self._middle + (self._swing + 0.05 * np.abs(self._middle)) * wander) * bounded
        added = shapes * self._sizes * ~bounded * (1.0 if driven else 0.25)
        start = np.zeros(system.n_states)
        for ball in system.subspaces:
            direction = rng.standard_normal(len(ball))
            start[list(ball)] = direction / np.linalg.norm(direction)
        start *= system.radii * (0.2 if driven else rng.uniform(0.55, 0.9))
        if system.task.horizon is not None:  # Chaos fills only a thin part of its range.
            start, driven = rng.choice(system.coarse_run[1]), True
        forcing = self._signal("kick", 1, 1 / max(self._kick, 4 * self._dt))[:, None] * start
        if not driven:
            # A damped state forgets the kick, so it is kept moving in proportion to its damping.
            damping = (
                np.clip(-np.median(system.poles().real) / system.rms_frequency, 0.02, 1)
                * system.rms_frequency
            )
            band = 1.5 * system.rms_frequency / (2 * np.pi)
            forcing += self._columns(
                [self._signal("noise", 0.3 * damping * r, band) for r in system.radii]
            )
        level, target = 1.0, 0.0 if system.task.horizon else rng.uniform(0.7, 0.95)
        for attempt in range(3):
            inputs = held + min(level, 2) * added
            states = system.integrate(inputs, level * forcing, self._dt)
            reach = system.peak_radius(states)
            if (
                (0.9 * target if driven else 0.5) < reach < 1
                or (attempt and reach < 1)
                or attempt == 2
            ):
                break
            # Shrinking cannot hold an unstable system; it would only sink the state in noise.
            level = np.clip(level * (target or 0.7) / reach, 0.15, 4)
        return _within_range(system, Episode(inputs, level * forcing, states, self._drawn))


def _within_range(system: System, episode: Episode) -> Episode:
    """Cut an episode where an unstable system leaves the range that neurons can follow."""
    inside = np.abs(episode.states / system.radii).max(1) < 1.1
    end = len(inside) if inside.all() else max(int(np.argmin(inside)), 16)
    return Episode(
        episode.inputs[:end], episode.forcing[:end], episode.states[:end], episode.number
    )
