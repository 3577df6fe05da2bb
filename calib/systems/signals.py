"""Input signals, described as data so that files can hold them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import require_choice, require_range
from calib.systems.limit_cycle import in_phase

KINDS = ("noise", "cosine", "sine", "kick", "constant")


class DefaultTime(float):
    """Seconds that the user did not state, and that so follow the time scale of the chip."""


# The lowpass through which an output is scored, and the length of a task.
DEFAULT_SMOOTHING = DefaultTime(0.01)
DEFAULT_DURATION = DefaultTime(2.0)
# In Hz and in seconds. They leave room for chips that run far faster or slower than biology.
FREQUENCY_RANGE = (1e-7, 1e12)
DURATION_RANGE = (1e-10, 1e7)
# Noise is a sum of at most this many sinusoids.
_MAX_LINES = 512
# Keeps the random numbers of scoring apart from all others that use the same seed.
_SCORING_STREAM = 0x5C0BE
_MAX_SAMPLES = 2**24

# The least and the most by which a surrogate input differs from the task's.
_VARIATION = (0.02, 0.08)


@dataclass(frozen=True)
class Signal:
    """One input.

    Attributes
    ----------
    kind : "noise" (white up to `frequency`), "cosine", "sine", "constant", or "kick" (one raised
        cosine that lasts 1 / `frequency`)
    amplitude : the peak; for noise the RMS, and for a kick the area
    offset : added throughout
    """

    kind: str = "noise"
    amplitude: float = 0.3
    frequency: float = 2.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, KINDS)
        require_range("amplitude", self.amplitude, -1e12, 1e12)
        require_range("offset", self.offset, -1e12, 1e12)
        require_range("frequency", self.frequency, *FREQUENCY_RANGE)

    @property
    def is_periodic(self) -> bool:
        """Whether it is a sinusoid."""
        return self.kind in ("sine", "cosine")

    def sample(self, steps: int, dt: float, rng: np.random.Generator) -> Array:
        """Return (steps,), the signal at the middle of each step."""
        times = (np.arange(steps) + 0.5) * dt
        phase = 2 * np.pi * self.frequency * times
        if self.kind == "noise":
            shape = noise(steps, dt, 0, self.frequency, rng)
        elif self.kind == "kick":
            shape = np.where(phase < 2 * np.pi, self.frequency * (1 - np.cos(phase)), 0)
        elif self.kind == "constant":
            shape = np.ones(steps)
        else:
            shape = np.sin(phase) if self.kind == "sine" else np.cos(phase)
        return self.offset + self.amplitude * shape

    def describe(self) -> dict[str, Any]:
        """Return the signal as a ``[task]`` table or a weights file states it."""
        return {
            "kind": self.kind,
            "amplitude": self.amplitude,
            "frequency": self.frequency,
            "offset": self.offset,
        }


@dataclass(frozen=True)
class Task:
    """How a system is scored. Times are in seconds.

    Attributes
    ----------
    smoothing : the lowpass on both the output and the ideal
    horizon : for a chaotic system, how long the chip can be expected to follow the ideal
    period : of a limit cycle, whose phase is then left free in the score
    """

    signals: tuple[Signal, ...]
    duration: float = DEFAULT_DURATION
    smoothing: float = DEFAULT_SMOOTHING
    horizon: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        require_range("duration", self.duration, *DURATION_RANGE)
        require_range("smoothing", self.smoothing, 0, DURATION_RANGE[1])
        if self.horizon is not None:
            require_range("horizon", self.horizon, DURATION_RANGE[0], self.duration)
        if self.period is not None:
            require_range("period", self.period, 1e-4 * self.duration, self.duration)

    @property
    def is_chaotic(self) -> bool:
        """Whether only short runs can be scored."""
        return self.horizon is not None and self.period is None

    def in_phase(self, output: Array, ideal: Array, dt: float) -> Array:
        """Return an output as it is compared with its ideal: unchanged, but for a limit cycle."""
        return output if self.period is None else in_phase(output, ideal, max(self.period / dt, 1))

    def at_time_scale(self, scale: float) -> "Task":
        """Return the task with the times that were not stated multiplied by `scale`."""

        def scaled(time: float) -> float:
            return time * scale if isinstance(time, DefaultTime) else time

        duration = max(scaled(self.duration), self.horizon or 0, self.period or 0)
        return replace(self, duration=duration, smoothing=scaled(self.smoothing))

    def sample(self, dt: float, seed: int = 0) -> Array:
        """Return (steps, inputs). Only scoring draws from this stream of random numbers."""
        steps = max(round(self.duration / dt), 2)
        require_steps(steps, len(self.signals))
        rng = np.random.default_rng([seed, _SCORING_STREAM])
        return np.array([s.sample(steps, dt, rng) for s in self.signals]).reshape(-1, steps).T

    def surrogate(self, dt: float, rng: np.random.Generator) -> Array:
        """Return inputs like the task's that are never the scored ones: (steps, inputs).

        Noise is drawn afresh. Other signals get another amplitude and frequency.
        """
        steps = max(round(self.duration / dt), 2)
        require_steps(steps, len(self.signals))
        columns = []
        for signal in self.signals:
            if signal.kind != "noise":
                frequency = np.clip(signal.frequency * varied(rng), *FREQUENCY_RANGE)
                amplitude = np.clip(signal.amplitude * varied(rng), -1e12, 1e12)
                signal = replace(signal, amplitude=float(amplitude), frequency=float(frequency))
            columns.append(signal.sample(steps, dt, rng))
        return np.array(columns).reshape(-1, steps).T

    def describe(self) -> dict[str, Any]:
        """Return the task as a ``[task]`` table or a weights file states it."""
        return {
            "signals": [signal.describe() for signal in self.signals],
            "duration": self.duration,
            "smoothing": self.smoothing,
            "horizon": self.horizon,
        } | ({"period": self.period} if self.period else {})


def require_steps(steps: int, columns: int) -> None:
    """Refuse a run that is too long to hold."""
    require_range("the number of steps in a run", steps, 1, _MAX_SAMPLES // max(columns, 2))


def varied(rng: np.random.Generator) -> float:
    """Return a factor that is near 1, but never so near that it repeats the task."""
    return float(1 + rng.choice([-1, 1]) * rng.uniform(*_VARIATION))


def noise(steps: int, dt: float, low: float, top: float, rng: np.random.Generator) -> Array:
    """Return noise of unit RMS between `low` and `top` Hz that starts at zero, whatever dt is."""
    lines = int(np.clip(round((top - low) * steps * dt), 3, _MAX_LINES))
    phasors = rng.standard_normal(lines) + 1j * rng.standard_normal(lines)
    phasors -= phasors.real.mean()  # So that the sum starts at zero.
    phase_per_hertz = 2j * np.pi * (np.arange(steps) + 0.5) * dt
    # The lines are evenly spaced, so their sum is a polynomial in the spacing's phasor.
    spacing = np.exp((top - low) / lines * phase_per_hertz)
    signal = (np.exp(low * phase_per_hertz) * spacing * np.polyval(phasors, spacing)).real
    return signal / np.sqrt(np.sum(np.abs(phasors) ** 2) / 2)
