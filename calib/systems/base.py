"""What all systems share: their task, and simulating and scoring it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import warn
from calib.systems.expansion import Expansion, Groups
from calib.systems.host_filters import HostFilters
from calib.systems.ideal import N_SHORT_RUNS, ShortRuns, TaskIdeal, starting_kick
from calib.systems.numbers import as_vector
from calib.systems.signals import Signal, Task, varied
from calib.theory.filters import lowpass
from calib.theory.nonlinear import flow

MAX_STATES = 128
# A default task takes the state to this share of its range.
_DEFAULT_TASK_RADIUS = 0.8
# Beyond the first of these radii a task gets a warning, and beyond the second it is refused.
_OVERDRIVEN_RADIUS = 1.3
_UNBOUNDED_RADIUS = 1e6
# A coarse run has this many steps or, if its inputs need them, up to the second number.
_COARSE_STEPS = 2000
_MAX_COARSE_STEPS = 50_000

_SURROGATE_SEED = 0xD2A3
# Keeps the starts of short runs apart from other random numbers that use the same seed.
_START_STREAM = 0xC4A05

# At biological speed, a system moves at about this many radians a second.
_USUAL_RATE = 20.0
# Runge-Kutta steps of this size are stable, and follow the fastest pole to about 2%.
_RADIANS_PER_SUBSTEP = 1.2

# Maps states (runs, d), inputs (runs, q) and a forcing (runs, d) to the states one step later.
Stepper = Callable[[Array, Array, Array], Array]


class CoarseRun(NamedTuple):
    """A quick simulation of inputs like the task's: those, and the ideal states within range."""

    inputs: Array
    states: Array
    dt: float


class System(ABC):
    """dx/dt = f(x, u) with outputs, the range that its state keeps to, and how it is scored.

    Attributes
    ----------
    radii : (d,) the range of each state
    subspaces : groups of states; in each, x / radii stays within the unit ball. Constructors take
        them as `balls`, and by default all states form one.
    initial : (d,) the state at the start of a run
    dt : the time step of a system that is stated in discrete time
    has_state_derivative : False if dx/dt depends on the past, so that it cannot be regressed
    host_filters : filters between the user's signals and these inputs and outputs, if there are any
    input_radii : (q,) the range of each input that neurons represent; infinite for the others
    is_network : whether its populations are solved one by one, from `Expansion.network`
    chip_lag : the lag that `for_chip` adapted it to, if it did
    chip_passes : how often the chip runs for one run of the system
    slowing_error : the NRMSE that `no_faster_than` has added by changing its equations
    rebuild : makes the system anew for a time scale, if more than its task depends on defaults
    """

    n_inputs: int
    n_outputs: int
    dt: float | None = None
    max_states = MAX_STATES
    has_state_derivative = True
    is_network = False
    chip_passes = 1
    slowing_error = 0.0
    chip_lag: float | None = None
    host_filters: HostFilters | None = None
    rebuild: Callable[[float], "System"] | None = None

    def __init__(
        self,
        name: str,
        n_states: int,
        radii: Any = None,
        initial: Any = None,
        task: Task | None = None,
        balls: Sequence[Sequence[int]] | None = None,
    ) -> None:
        if not 1 <= n_states <= self.max_states:
            raise InputError(f"a system has 1 to {self.max_states} states, not {n_states}.")
        self.name = name
        self.n_states = n_states
        self.radii = as_vector("radii", 1.0 if radii is None else radii, n_states)
        self.initial = as_vector("initial", 0.0 if initial is None else initial, n_states)
        if (self.radii <= 0).any():
            raise InputError("radii must be positive.")
        self.subspaces: Groups = tuple(tuple(map(int, ball)) for ball in balls or [range(n_states)])
        if task is not None and len(task.signals) != self.n_inputs:
            raise InputError(
                f"the task has {len(task.signals)} signals but {name} has {self.n_inputs} inputs."
            )
        self._task = task
        self.input_radii = np.full(self.n_inputs, np.inf)

    @abstractmethod
    def state_derivative(self, states: Array, inputs: Array) -> Array:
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
        """Return plain data from which `calib.systems.stored.restore` makes the system again."""
        return {
            "name": self.name,
            "radii": self.radii.tolist(),
            "initial": self.initial.tolist(),
            "balls": self.subspaces,
            "task": None if self._task is None else self.task.describe(),
        }

    @property
    def n_external_inputs(self) -> int:
        """The number of inputs that the user gives."""
        return self.host_filters.on_inputs.size_in if self.host_filters else self.n_inputs

    def for_chip(self, dt: float, lag: float) -> "System":
        """Return the form of this system that suits a chip with this step and typical lag."""
        return self

    def as_simulated(self) -> "System":
        """Return it with any further outputs that a Simulator's probes give it."""
        return self

    def no_faster_than(self, seconds: float) -> "System":
        """Return the system with any mere filters slowed to this time constant, if it has such."""
        return self

    def at_time_scale(self, scale: float) -> "System":
        """Return the system for a chip on which `scale` seconds stand for one.

        Only times that the user left to their defaults change. They stay as they are if those that
        the user did state are nearer to biological speed than to the chip's.
        """
        if self.rebuild is not None:
            return self.rebuild(scale)
        if not self.suits_time_scale(scale):
            return self
        adapted = copy.copy(self)
        for cached in ("task", "bandwidth", "coarse_run", "rms_frequency"):
            vars(adapted).pop(cached, None)
        stated = self._task
        adapted._task = stated.at_time_scale(scale) if stated else adapted._default_task(scale)
        return adapted

    @property
    def stated_rate(self) -> float:
        """The fastest of its poles and of the inputs that the user stated, in 1/s; 0 if none."""
        signals = self._task.signals if self._task else ()
        frequencies = [signal.frequency for signal in signals if signal.kind != "constant"]
        return max(self.fastest_pole, 2 * np.pi * max(frequencies, default=0))

    def suits_time_scale(self, scale: float) -> bool:
        """Return whether the system's stated rates are nearer to this time scale than to 1."""
        rate = self.stated_rate / _USUAL_RATE
        return not rate or abs(np.log(rate * scale)) < abs(np.log(rate))

    def task_inputs(self, dt: float) -> Array:
        """Return (steps, external inputs), what is played if the user gives nothing else."""
        return self.task.sample(dt)

    def stored_task(self, dt: float) -> Array | None:
        """Return those inputs for a weights file to keep; None if it can work them out again."""
        return None

    def stored_ideal(self, dt: float) -> TaskIdeal | None:
        """Return the ideal output for `stored_task`, if there is one."""
        return None

    @property
    def input_sizes(self) -> Array:
        """(q,) how large each input is on the task."""
        return np.abs(self.task.sample(self.coarse_step(self.task))).max(0)

    @property
    def scored_smoothing(self) -> float:
        """The lowpass that scoring applies to the user's outputs, in seconds."""
        return (self.host_filters or self.task).smoothing

    def chip_inputs(self, inputs: Array, dt: float) -> Array:
        """Return (steps, q), for the inputs that the user gives."""
        return self.host_filters.on_inputs(inputs, dt) if self.host_filters else inputs

    def around_chip(self, chip: Callable[[Array], Array], inputs: Array, dt: float) -> Array:
        """Return the user's outputs for their inputs; `chip` maps (steps, q) to (steps, p)."""
        filters = self.host_filters
        return (
            filters.on_outputs(chip(filters.on_inputs(inputs, dt)), dt) if filters else chip(inputs)
        )

    def error(
        self, output: Array, ideal: Array, inputs: Array, dt: float, least_power: float = 0.0
    ) -> float:
        """Return the NRMSE of an output against `reference`, or against a mean square if more."""
        power = max(self.ideal_power(ideal, inputs, dt), least_power)
        return float(np.sqrt(np.square(output - ideal).sum(1).mean() / np.float64(power)))

    def ideal_power(self, ideal: Array, inputs: Array, dt: float) -> float:
        """Return the mean square that errors are relative to, for a smoothed ideal (steps, p)."""
        return float((ideal**2).sum(1).mean())

    def reference(self, dt: float, seed: int) -> tuple[Array, Array]:
        """Return the task's inputs, and the ideal output after the lowpass that scoring uses."""
        inputs = self.task.sample(dt, seed)
        states = self.trajectory(inputs, dt)
        radius = self.peak_radius(states)
        if radius > _UNBOUNDED_RADIUS:
            raise InputError(
                f"{self.name} grows without bound on its task, so no chip can follow it."
            )
        if radius > _OVERDRIVEN_RADIUS:
            warn(f"the task takes {self.name} to {radius:.2g} times its range; give larger radii.")
        return inputs, lowpass(self.ideal(states, inputs, dt), self.task.smoothing, dt)

    def surrogate_inputs(self, dt: float, rng: np.random.Generator) -> Array:
        """Return inputs like the task's that are never scored."""
        return self.task.surrogate(dt, rng)

    def ideal_for(self, inputs: Array, dt: float) -> Array:
        """Return the ideal output for a user's inputs, after the lowpass that scoring uses."""
        return lowpass(self.simulate(inputs, dt), self.task.smoothing, dt)

    def short_runs(self, inputs: Array, dt: float, seed: int) -> ShortRuns:
        """Return runs over the task's horizon, from points along the ideal for a user's inputs."""
        assert self.task.horizon is not None
        inputs = self.chip_inputs(inputs, dt)
        steps = min(max(round(self.task.horizon / dt), 8), len(inputs))
        states = self.trajectory(inputs, dt)
        rng = np.random.default_rng([seed, _START_STREAM])
        firsts = rng.integers(0, max(len(states) - steps, 1), N_SHORT_RUNS)
        pieces = np.array([inputs[first : first + steps] for first in firsts])
        kick, ideals = starting_kick(steps, dt), []
        for piece, start in zip(pieces, states[firsts]):
            ideal = self.ideal(self.integrate(piece, kick * start, dt), piece, dt)
            ideals.append(lowpass(ideal, self.task.smoothing, dt))
        power = np.mean([self.ideal_power(*pair, dt) for pair in zip(ideals, pieces)])
        return ShortRuns(pieces, states[firsts], np.array(ideals), float(power))

    def require_step(self, dt: float) -> None:
        """Refuse to run a discrete-time system at another time step than its own."""
        if self.dt is not None and not np.isclose(dt, self.dt, rtol=1e-9, atol=0):
            raise InputError(f"{self.name} is stated for dt = {self.dt:g} s, not {dt:g} s.")

    def coarse_step(self, task: Task) -> float:
        """Return a time step that is coarse enough to simulate `task` quickly."""
        if self.dt:
            return self.dt
        highest_frequency = max((signal.frequency for signal in task.signals), default=1e-30)
        resolves_inputs = 0.05 / highest_frequency  # Twenty steps a period.
        step = min(task.duration / _COARSE_STEPS, resolves_inputs)
        return max(step, task.duration / _MAX_COARSE_STEPS)

    def ideal(self, states: Array, inputs: Array, dt: float) -> Array:
        """Return the output that a chip is scored against, given the integrated states."""
        return self.output(states, inputs)

    def represented_values(self, states: Array, inputs: Array) -> Array:
        """Return (points, D), the values that neurons represent."""
        return states / self.radii

    def initial_forcing(self, steps: int, dt: float) -> Array:
        """Return (steps, d), the forcing that puts the state at `initial` in the first step."""
        forcing = np.zeros((steps, self.n_states))
        forcing[0] = self.initial / dt
        return forcing

    def trajectory(self, inputs: Array, dt: float) -> Array:
        """Return the ideal state, (steps, d), at the end of each step, starting from `initial`."""
        return self.integrate(inputs, self.initial_forcing(len(inputs), dt), dt)

    def simulate(self, inputs: Array, dt: float) -> Array:
        """Return the ideal output, (steps, p), at the end of each step of `inputs`, (steps, q)."""
        return self.ideal(self.trajectory(inputs, dt), inputs, dt)

    def peak_radius(self, states: Array) -> float:
        """Return how far `states` go in any subspace, where 1 is the edge of the range."""
        scaled = np.nan_to_num(states / self.radii, nan=np.inf).clip(-1e100, 1e100)
        return max(float(np.linalg.norm(scaled[:, part], axis=1).max()) for part in self.subspaces)

    @cached_property
    def fastest_pole(self) -> float:
        """The magnitude of the fastest pole, in rad/s."""
        return float(np.abs(self.poles()).max())

    @cached_property
    def bandwidth(self) -> float:
        """The highest frequency in the state, from its poles or its task's inputs, in rad/s."""
        frequencies = [self.fastest_pole, 2 * np.pi / self.task.duration]
        for signal in self.task.signals:
            if signal.kind == "kick":  # It moves the state as a quarter period of a sine does.
                frequencies.append(2 * np.pi * signal.frequency / 4)
            elif signal.kind != "constant":
                frequencies.append(2 * np.pi * signal.frequency)
        return max(frequencies)

    @cached_property
    def coarse_run(self) -> CoarseRun:
        """A coarse run on surrogate inputs. It is all that solving sees of the inputs."""
        dt = self.coarse_step(self.task)
        rng = np.random.default_rng(_SURROGATE_SEED)
        inputs = self.task.surrogate(dt, rng)
        forcing = varied(rng) * self.initial_forcing(len(inputs), dt)
        states = np.nan_to_num(self.integrate(inputs, forcing, dt))
        return CoarseRun(inputs, states.clip(-self.radii, self.radii), dt)

    def stepper(self, dt: float) -> Stepper:
        """Return a function that advances many states at once by `dt`, quickly but only roughly."""
        substeps = int(np.clip(np.ceil(dt * self.fastest_pole / _RADIANS_PER_SUBSTEP), 1, 32))

        def advance(states: Array, inputs: Array, forcing: Array) -> Array:
            def field(x: Array, u: Array) -> Array:
                return self.state_derivative(x, u) + forcing

            if not self.dt:
                return flow(field, dt, substeps)(states, inputs)
            for _ in range(round(dt / self.dt)):
                states = states + self.dt * field(states, inputs)
            return states

        return advance

    @cached_property
    def rms_frequency(self) -> float:
        """RMS(dx/dt) / RMS(x) on the task, in rad/s; from a tenth of `bandwidth` up to it."""
        _, states, dt = self.coarse_run
        rate = np.linalg.norm(np.diff(states, axis=0) / dt / self.radii)
        size = np.linalg.norm(states / self.radii)
        return float(np.clip(rate / (size + 1e-300), self.bandwidth / 10, self.bandwidth))

    @cached_property
    def task(self) -> Task:
        """The scoring task. If none was given: noise that takes the state to 0.8 of its range."""
        return self._default_task(1.0) if self._task is None else self._task

    def _default_task(self, time_scale: float) -> Task:
        task = noise_task(self.poles(), self.n_inputs, time_scale)
        if not self.n_inputs:
            return task
        signals = tuple(
            replace(signal, amplitude=signal.amplitude * factor)
            for signal, factor in zip(task.signals, self._input_factors(task).tolist())
        )
        return replace(task, signals=signals)

    def _input_factors(self, task: Task) -> Array:
        """Return (q,), by how much to scale the inputs of `task` so that they fill the range."""
        dt = self.coarse_step(task)
        inputs = task.sample(dt)  # This defines the task, so it is the scored draw that must fit.
        # Inputs that neurons represent have a range of their own.
        largest = np.minimum(0.95 * self.input_radii / np.abs(inputs).max(0), 1e11)
        factors = np.minimum(1, largest)
        for _ in range(6):  # One step is enough for a linear system.
            radius = self.peak_radius(self.trajectory(factors * inputs, dt))
            if abs(radius - _DEFAULT_TASK_RADIUS) < 0.1 or radius == 0:
                break
            change = np.clip(_DEFAULT_TASK_RADIUS / max(radius, 1e-9), 1e-3, 1e6)
            factors = np.minimum(factors * change, largest)
        return factors


def noise_task(poles: Array, n_inputs: int, time_scale: float = 1.0) -> Task:
    """Return a task of noise in a band that covers the typical pole."""
    typical_hertz = np.median(np.abs(poles)) / (2 * np.pi)
    cutoff = float(np.clip(1.5 * typical_hertz, 2 / time_scale, 15 / time_scale))
    return Task((Signal("noise", 0.3, cutoff),) * n_inputs).at_time_scale(time_scale)
