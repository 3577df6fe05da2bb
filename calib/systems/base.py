"""What the solver needs to know of any system."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import warn
from calib.systems.host_filters import Ports
from calib.systems.signals import Signal, Task
from calib.theory.filters import lowpass

MAX_STATES = 128
Groups = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Expansion:
    """A system's derivatives 0..k, as functions of the D values that neurons represent.

    Those values are the states, then any inputs that multiply them, each divided by its radius.

    Attributes
    ----------
    derivatives : maps (points, D) to (points, k + 1, D), the part that is fed back
    inputs : (k + 1, k + 1, D, q + d): what derivative j of each input adds to derivative i. The
        last d inputs are a forcing added to dx/dt, which sets and disturbs the state.
    output : maps (points, D) to (points, p)
    feedthrough : (p, q)
    balls : groups of values that each stay within the unit ball
    links : pairs of values that act together, so that one population must hold both
    sizes : if the system fixes its populations, one for each ball, the neurons in each
    notes : what the user should know of how the system was read
    dropped : terms of the second derivative that are left out, each with its typical size
    """

    derivatives: Callable[[Array], Array]
    inputs: Array
    output: Callable[[Array], Array]
    feedthrough: Array
    balls: Groups
    links: Groups = ()
    sizes: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    dropped: tuple[tuple[str, float], ...] = ()


class System(ABC):
    """dx/dt = f(x, u) with outputs, the range that its state keeps to, and how it is scored.

    Attributes
    ----------
    radii : (d,) x / radii stays in the unit ball or, with `balls`, each of those groups does
    initial : (d,) the state at the start of a run
    dt : the time step of a system that is stated in discrete time
    has_slope : False if dx/dt depends on the past, so that refinement cannot regress it
    ports : filters between the user's signals and these inputs and outputs, if there are any
    input_radii : (q,) the range of each input that neurons represent; infinite for the others
    """

    n_inputs: int
    n_outputs: int
    dt: float | None = None
    has_slope = True
    ports: Ports | None = None

    def __init__(
        self,
        name: str,
        n_states: int,
        radii: Any = None,
        initial: Any = None,
        task: Task | None = None,
        balls: Sequence[Sequence[int]] | None = None,
    ) -> None:
        if not 1 <= n_states <= MAX_STATES:
            raise InputError(f"a system has 1 to {MAX_STATES} states, not {n_states}.")
        self.name, self.n_states = name, n_states
        self.radii = vector("radii", 1.0 if radii is None else radii, n_states)
        self.initial = vector("initial", 0.0 if initial is None else initial, n_states)
        if (self.radii <= 0).any():
            raise InputError("radii must be positive.")
        self.balls: Groups = tuple(tuple(map(int, ball)) for ball in balls or [range(n_states)])
        if task is not None and len(task.signals) != self.n_inputs:
            raise InputError(
                f"the task has {len(task.signals)} signals but {name} has {self.n_inputs} inputs."
            )
        self._task = task
        self.input_radii = np.full(self.n_inputs, np.inf)

    @abstractmethod
    def slope(self, states: Array, inputs: Array) -> Array:
        """Return dx/dt, (points, d), for states (points, d) and inputs (points, q)."""

    @abstractmethod
    def output(self, states: Array, inputs: Array) -> Array:
        """Return (points, p)."""

    @abstractmethod
    def integrate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        """Return the state at the end of each step, from zero, with `forcing` added to dx/dt."""

    @abstractmethod
    def expand(self, order: int, step: float) -> Expansion:
        """Return derivatives up to `order` or, if `step` is not 0, forward differences."""

    @abstractmethod
    def poles(self) -> Array:
        """Return the eigenvalues of the Jacobian, in 1/s; if it varies, at typical states."""

    def describe(self) -> dict[str, Any]:
        """Return plain data from which `calib.systems.toml_file.restore` makes the system again."""
        return {
            "name": self.name,
            "radii": self.radii.tolist(),
            "initial": self.initial.tolist(),
            "balls": self.balls,
            "task": None if self._task is None else self.describe_task(),
        }

    def describe_task(self) -> dict[str, Any]:
        """Return the task as plain data, for a system that could not work it out again."""
        return asdict(self.task)

    @property
    def external_inputs(self) -> int:
        """The number of inputs that the user gives."""
        return self.ports.before.size_in if self.ports else self.n_inputs

    def for_chip(self, dt: float, lag: float) -> "System":
        """Return the form of this system that suits a chip with this step and typical lag."""
        return self

    def task_inputs(self, dt: float) -> Array:
        """Return (steps, external inputs), what is played if the user gives nothing else."""
        return self.reference(dt, 0)[0] if self.ports else self.task.sample(dt)

    def reference(self, dt: float, seed: int) -> tuple[Array, Array]:
        """Return the task's inputs, and the ideal output after the lowpass that scoring uses."""
        inputs = self.task.sample(dt, seed)
        states = self.integrate(inputs, self.start(len(inputs), dt), dt)
        reach = self.reach(states)
        if reach > 1e6:
            raise InputError(
                f"{self.name} grows without bound on its task, so no chip can follow it."
            )
        if reach > 1.3:
            warn(f"the task takes {self.name} to {reach:.2g} times its range; give larger radii.")
        return inputs, lowpass(self.ideal(states, inputs, dt), self.task.smoothing, dt)

    def require_step(self, dt: float) -> None:
        """Refuse to run a discrete-time system at another time step than its own."""
        if self.dt is not None and not np.isclose(dt, self.dt, rtol=1e-9, atol=0):
            raise InputError(f"{self.name} is stated for dt = {self.dt:g} s, not {dt:g} s.")

    def preview_step(self, task: Task) -> float:
        """Return a time step that is coarse enough to simulate `task` quickly."""
        top = max((signal.frequency for signal in task.signals), default=1)
        return self.dt or max(min(task.duration / 2000, 0.05 / top), task.duration / 50_000)

    def ideal(self, states: Array, inputs: Array, dt: float) -> Array:
        """Return the output that a chip is scored against, given the integrated states."""
        return self.output(states, inputs)

    def represent(self, states: Array, inputs: Array) -> Array:
        """Return (points, D), the values that neurons represent."""
        return states / self.radii

    def start(self, steps: int, dt: float) -> Array:
        """Return (steps, d), the forcing that puts the state at `initial` in the first step."""
        forcing = np.zeros((steps, self.n_states))
        forcing[0] = self.initial / dt
        return forcing

    def simulate(self, inputs: Array, dt: float) -> Array:
        """Return the ideal output, (steps, p), at the end of each step of `inputs`, (steps, q)."""
        return self.ideal(self.integrate(inputs, self.start(len(inputs), dt), dt), inputs, dt)

    def reach(self, states: Array) -> float:
        """Return how far `states` go, where 1 is the edge of the range."""
        scaled = np.nan_to_num(states / self.radii, nan=np.inf).clip(-1e100, 1e100)
        return max(float(np.linalg.norm(scaled[:, ball], axis=1).max()) for ball in self.balls)

    @cached_property
    def speed(self) -> float:
        """The fastest rate at which the state moves by itself, in 1/s."""
        return float(np.abs(self.poles()).max())

    @cached_property
    def pace(self) -> float:
        """The fastest rate at which the state moves, by itself or with its task's inputs."""
        driven = [
            2 * np.pi * signal.frequency / (4 if signal.kind == "kick" else 1)
            for signal in self.task.signals
            if signal.kind != "constant"
        ]
        return max(self.speed, *driven, 2 * np.pi / self.task.duration)

    @cached_property
    def preview(self) -> tuple[Array, Array, float]:
        """The task's inputs and ideal states, held within range, at a coarse step; and
        that step.
        """
        dt = self.preview_step(self.task)
        inputs = self.task.sample(dt)
        states = np.nan_to_num(self.integrate(inputs, self.start(len(inputs), dt), dt))
        return inputs, states.clip(-self.radii, self.radii), dt

    @cached_property
    def tempo(self) -> float:
        """The rate at which the state typically moves on its task, in 1/s; at most `pace`."""
        _, states, dt = self.preview
        moved, size = (
            np.linalg.norm(x / self.radii) for x in (np.diff(states, axis=0) / dt, states)
        )
        return float(np.clip(moved / (size + 1e-300), self.pace / 10, self.pace))

    @cached_property
    def task(self) -> Task:
        """The scoring task. If none was given: noise that takes the state to 0.8 of its range."""
        if self._task is not None:
            return self._task
        task = noise_task(self.poles(), self.n_inputs)
        dt = self.preview_step(task)
        inputs = task.sample(dt)
        room = 0.95 * self.input_radii / np.abs(inputs).max(0)
        level = np.minimum(1, room)
        for _ in range(6 if self.n_inputs else 0):
            reach = self.reach(self.integrate(level * inputs, self.start(len(inputs), dt), dt))
            if 0.7 < reach < 0.9 or reach == 0:
                break
            level = np.minimum(
                level * np.clip(0.8 / max(reach, 1e-9), 1e-3, 1e6), np.minimum(room, 1e11)
            )
        signals = tuple(
            replace(s, amplitude=s.amplitude * x) for s, x in zip(task.signals, level.tolist())
        )
        return replace(task, signals=signals)


def noise_task(poles: Array, n_inputs: int) -> Task:
    """Return a task of noise in a band that covers the typical pole."""
    top = float(np.clip(1.5 * np.median(np.abs(poles)) / (2 * np.pi), 2, 15))
    return Task((Signal("noise", 0.3, top),) * n_inputs)


def numbers(name: str, values: Any) -> Array:
    """Return `values` as an array of finite floats."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"the rows of {name} differ in length.") from error
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"{name} must hold only finite real numbers, without quotes.")
    return array.astype(float)


def vector(name: str, values: Any, size: int) -> Array:
    """Return (size,), from that many numbers or from one for all."""
    array = numbers(name, values)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or a list of {size}.")
    return np.broadcast_to(array, size).copy()
