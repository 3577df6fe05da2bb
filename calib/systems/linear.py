"""Linear time-invariant systems."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.jit import compiled
from calib.systems.base import MAX_STATES, Stepper, System, noise_task
from calib.systems.expansion import Expansion
from calib.systems.numbers import as_numbers
from calib.systems.signals import Task
from calib.theory.delay import balancing
from calib.theory.mapping import derivative_matrices, difference_form, transfer, zero_order_hold

# Radii are fitted to draws of the task whose seeds lie far from those that are scored.
_SIZING_SEEDS = range(2**20, 2**20 + 5)
_RADIUS_MARGIN = 1.1


class LinearSystem(System):
    """dx/dt = A x + B u and y = C x + D u, with C = I and D = 0 if absent.

    Parameters
    ----------
    a, b, c, d : (d, d), (d, q), (p, d) and (p, q), with time in seconds
    radii : (d,) x / radii stays within the unit ball
    initial : (d,) the state at the start of a run
    balls : groups of states that each have a unit ball of their own
    """

    def __init__(
        self,
        a: Any,
        b: Any = None,
        c: Any = None,
        d: Any = None,
        *,
        name: str = "linear",
        radii: Any = None,
        initial: Any = None,
        task: Task | None = None,
        balls: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.a = np.atleast_2d(as_numbers("A", a))
        size = len(self.a)
        if self.a.shape != (size, size):
            raise InputError(f"A must be square, not {self.a.shape}.")
        self.b = _matrix("B", np.zeros((size, 0)) if b is None else b, size, None)
        self.c = _matrix("C", np.eye(size) if c is None else c, None, size)
        self.n_inputs, self.n_outputs = self.b.shape[1], len(self.c)
        shape = (self.n_outputs, self.n_inputs)
        has_feedthrough = d is not None and as_numbers("D", d).any()
        self.d = _matrix("D", d, *shape) if has_feedthrough else np.zeros(shape)
        super().__init__(name, size, radii, initial, task, balls)

    @classmethod
    def from_transfer_function(
        cls, numerator: Any, denominator: Any, *, name: str = "linear", task: Task | None = None
    ) -> "LinearSystem":
        """Realise numerator(s) / denominator(s), both lowest power first, balanced and scaled."""
        top = np.trim_zeros(as_numbers("numerator", numerator).ravel(), "b")
        bottom = np.trim_zeros(as_numbers("denominator", denominator).ravel(), "b")
        order = len(bottom) - 1
        if not 1 <= order <= MAX_STATES or not 1 <= len(top) <= len(bottom):
            raise InputError(
                f"the denominator must have degree 1 to {MAX_STATES}, and the numerator no more "
                "than that and not be zero; both are written lowest power first."
            )
        from scipy.linalg import matrix_balance

        top = np.pad(top, (0, order + 1 - len(top))) / bottom[-1]
        bottom = bottom / bottom[-1]
        feedthrough = top[-1]
        strictly_proper = (top - feedthrough * bottom)[:-1]
        companion = np.eye(order, k=1)
        companion[-1] = -bottom[:-1]
        a, (scale, _) = matrix_balance(companion, permute=False, separate=True)
        b = np.eye(order)[:, -1:] / scale[:, None]
        c = (strictly_proper * scale)[None]
        return cls(a, b, c, feedthrough, name=name, task=task).balanced().scaled()

    def balanced(self) -> "LinearSystem":
        """Return the same input-output map with equal Gramians; unchanged unless it is stable."""
        poles = self.poles()
        if (poles.real >= -1e-9 * np.abs(poles).max()).any():
            return self
        with np.errstate(all="ignore"):
            transform, inverse = balancing(self.a, self.b, self.c)
            if not np.allclose(inverse @ transform, np.eye(self.n_states), atol=1e-6):
                return self  # A pole cancels a zero, so no balanced form of this size exists.
        a, b, c = inverse @ self.a @ transform, inverse @ self.b, self.c @ transform
        return LinearSystem(a, b, c, self.d, name=self.name, task=self._task)

    def scaled(self) -> "LinearSystem":
        """Return the system with a radius for each state that suits inputs like its task's."""
        task = self._task or noise_task(self.poles(), self.n_inputs)
        system = LinearSystem(
            self.a,
            self.b,
            self.c,
            self.d,
            name=self.name,
            radii=fitted_radii(self, task),
            task=task,
            balls=[[i] for i in range(self.n_states)],
        )
        system.rebuild = self._scaled_at
        return system

    def _scaled_at(self, time_scale: float) -> System:
        adapted = self.at_time_scale(time_scale)
        assert isinstance(adapted, LinearSystem)
        return adapted.scaled()

    def state_derivative(self, states: Array, inputs: Array) -> Array:
        return states @ self.a.T + inputs @ self.b.T

    def output(self, states: Array, inputs: Array) -> Array:
        return states @ self.c.T + inputs @ self.d.T

    def integrate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        return integrate_linear(self.a, np.eye(self.n_states), inputs @ self.b.T + forcing, dt)

    def stepper(self, dt: float) -> Stepper:
        a, held = zero_order_hold(self.a, np.eye(self.n_states), dt)
        return lambda states, inputs, forcing: states @ a.T + (inputs @ self.b.T + forcing) @ held.T

    def response(self, s: Array) -> Array:
        """Return (..., p, q), the transfer function at each s."""
        return transfer(self.a, self.b, self.c, self.d, s)

    def expand(self, order: int, step: float) -> Expansion:
        radii = self.radii
        b = np.hstack([self.b, np.eye(self.n_states)]) / radii[:, None]
        a, b = difference_form(self.a * radii / radii[:, None], b, step)
        powers, inputs = derivative_matrices(a, b, order)
        return Expansion(
            derivatives=lambda points: (points @ powers.transpose(0, 2, 1)).transpose(1, 0, 2),
            inputs=inputs,
            output=lambda points: points @ (self.c * radii).T,
            feedthrough=self.d,
            subspaces=self.subspaces,
        )

    def poles(self) -> Array:
        return np.linalg.eigvals(self.a)

    def describe(self) -> dict[str, Any]:
        matrices = {
            "a": self.a.tolist(),
            "b": self.b.tolist(),
            "c": self.c.tolist(),
            "d": self.d.tolist(),
        }
        return {"kind": "linear"} | super().describe() | matrices


@compiled
def _accumulate(transition: Array, added: Array) -> None:
    """Turn `added`, (steps, d), into the states of x[t] = transition @ x[t - 1] + added[t]."""
    for t in range(1, len(added)):
        for i in range(len(transition)):
            total = added[t, i]
            for j in range(len(transition)):
                total += transition[i, j] * added[t - 1, j]
            added[t, i] = total


def integrate_linear(a: Array, b: Array, inputs: Array, dt: float) -> Array:
    """Return the state at the end of each step of held `inputs`, from zero."""
    with np.errstate(all="ignore"):  # An unstable system may overflow; callers check that.
        transition, held = zero_order_hold(a, b, dt)
        states = np.ascontiguousarray(inputs @ held.T, float)
    _accumulate(np.ascontiguousarray(transition, float), states)
    return states


def fitted_radii(system: System, task: Task, like_units: bool = True) -> Array:
    """Return a radius for each state that holds it under inputs like those of `task`.

    If the states are in `like_units`, no radius is far below the largest: a state that the input
    hardly reaches still has to hold the others' spike noise.
    """
    dt = system.coarse_step(task)
    peaks = [np.abs(system.trajectory(task.sample(dt, seed), dt)).max(0) for seed in _SIZING_SEEDS]
    radii = _RADIUS_MARGIN * np.median(peaks, 0)
    if not np.isfinite(radii).all():
        raise InputError(f"{system.name} grows without bound on its task, so it has no range.")
    if like_units:
        radii = np.maximum(radii, 0.1 * radii.max())
    return np.where(radii > 0, radii, 1)


def _matrix(name: str, values: Any, rows: int | None, columns: int | None) -> Array:
    """Return a matrix of this shape, where None is any size; a flat list fills the fixed side."""
    array = as_numbers(name, values)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if array.size == rows else (1, -1))
    if array.shape != (rows or len(array), array.shape[-1] if columns is None else columns):
        wanted = f"({rows or 'outputs'}, {'inputs' if columns is None else columns})"
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    if max(array.shape) > 8 * MAX_STATES:
        raise InputError(f"{name} has more than {8 * MAX_STATES} rows or columns.")
    return array
