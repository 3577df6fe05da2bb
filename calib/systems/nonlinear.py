"""Nonlinear systems, dx/dt = f(x, u) or x[t + dt] = f(x, u)."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, InputError, require_range
from calib.systems import structure
from calib.systems.base import MAX_STATES, Expansion, System, vector
from calib.systems.signals import Task
from calib.theory.mapping import derivative_matrices, difference_form
from calib.theory.nonlinear import Field, differences, flow, look_ahead, numeric_derivatives

# An integration that runs away is held at this many radii, where its caller sees it.
_RUNAWAY = 1e7


class NonlinearSystem(System):
    """A system given as a Python function, whose derivatives are taken numerically.

    Parameters
    ----------
    function : f(x, u) for one state (d,) and one input (q,); it returns dx/dt or, with `dt`, the
        next state
    output : h(x, u); the state by default
    input_radii : the range of inputs that multiply the state, which neurons must represent
    radii, initial, balls : see `System`
    """

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        n_states: int,
        n_inputs: int = 0,
        *,
        output: Callable[[Array, Array], Any] | None = None,
        name: str = "nonlinear",
        radii: Any = None,
        input_radii: Any = None,
        initial: Any = None,
        task: Task | None = None,
        balls: Sequence[Sequence[int]] | None = None,
        dt: float | None = None,
    ) -> None:
        self._set_up(
            _over_points(function),
            _over_points(output) if output else lambda x, _: x,
            n_states,
            n_inputs,
            name=name,
            radii=radii,
            input_radii=input_radii,
            initial=initial,
            task=task,
            balls=balls,
            dt=dt,
        )

    def _set_up(
        self,
        field: Field,
        output: Field,
        n_states: int,
        n_inputs: int,
        name: str = "nonlinear",
        input_radii: Any = None,
        dt: float | None = None,
        **common: Any,
    ) -> None:
        require_range("the number of inputs", n_inputs, 0, MAX_STATES)
        self._field, self._output, self.n_inputs = field, output, n_inputs
        super().__init__(name, n_states, **common)
        if dt is not None:
            require_range("dt", dt, 1e-9, 1)
        self.dt = dt
        self.input_names = [f"u{j + 1}" for j in range(n_inputs)]
        self._ranges = vector("input_radii", 1.0 if input_radii is None else input_radii, n_inputs)
        if (self._ranges <= 0).any():
            raise InputError("input_radii must be positive.")
        x, u = self._samples = structure.samples(self.radii, self.balls, self._ranges)
        with np.errstate(all="ignore"):
            rates, outputs = field(x, u), output(x, u)
            if rates.shape != x.shape:
                raise InputError(
                    f"{name} returns {rates.shape[1]} derivatives for {n_states} states."
                )
            self._require_finite(np.hstack([rates, outputs]), x)
            adds = structure.adds(self.slope, x, u) & structure.adds(output, x, u)
        self.n_outputs = outputs.shape[1]
        self.input_radii = np.where(adds, np.inf, self._ranges)
        self._held = np.flatnonzero(~adds)
        self._jacobians = structure.jacobians(self.slope, x, u, self.radii, self._ranges)

    def _require_finite(self, values: Array, states: Array) -> None:
        bad = ~np.isfinite(values.reshape(len(values), -1)).all(1)
        if bad.any():
            where = np.array2string(states[np.argmax(bad)], precision=3)
            raise InputError(
                f"{self.name} is not finite at the state {where}; it must be defined for all "
                "states within its radii, negative ones and zero too."
            )

    def slope(self, states: Array, inputs: Array) -> Array:
        value = self._field(states, inputs)
        return value if self.dt is None else (value - states) / self.dt

    def output(self, states: Array, inputs: Array) -> Array:
        return self._output(states, inputs)

    def represent(self, states: Array, inputs: Array) -> Array:
        return np.hstack([states / self.radii, (inputs / self._ranges)[:, self._held]])

    def poles(self) -> Array:
        rates = np.linalg.eigvals(self._jacobians[0][:24]).ravel().astype(complex)
        return rates if self.dt is None else np.log(1 + self.dt * rates + 1e-12) / self.dt

    def derivatives(self, states: Array, inputs: Array, order: int) -> Array:
        """Return (points, order + 1, d): x^(i), for inputs and their derivatives (order, points,
        q).
        """
        rate = max(np.abs(self.slope(*self._samples) / self.radii).max(), self.speed, 1e-3)
        return numeric_derivatives(self.slope, states, inputs, order, 1e-3 / rate)

    def shifts(self, states: Array, inputs: Array, order: int, dt: float) -> Array:
        """Return (points, order + 1, d): x[t + i], for the inputs to come, (order, points, q)."""
        self.require_step(dt)
        substeps = int(np.clip(10 * self.speed * dt, 1, 64))
        return look_ahead(
            self._field if self.dt else flow(self.slope, dt, substeps), states, inputs, order
        )

    def integrate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=_solver_warning())
            states = (self._iterate if self.dt else self._solve)(inputs, forcing, dt)
        return (
            np.nan_to_num(states / self.radii, nan=_RUNAWAY).clip(-_RUNAWAY, _RUNAWAY) * self.radii
        )

    def _iterate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        self.require_step(dt)
        states = np.zeros((len(inputs) + 1, self.n_states))
        for t in range(len(inputs)):
            states[t + 1] = self._field(states[t : t + 1], inputs[t : t + 1])[0] + dt * forcing[t]
        return states[1:]

    def _solve(self, inputs: Array, forcing: Array, dt: float) -> Array:
        from scipy.integrate import odeint

        # What merely adds is summed beforehand, so that no kick can fall between the solver's
        # steps.
        adds = np.isinf(self.input_radii)
        pushes = (inputs * adds) @ self._jacobians[1].mean(0).T + forcing
        pushed = np.pad(np.cumsum(pushes, 0) * dt, ((1, 0), (0, 0)))
        # The other inputs are joined by lines: a staircase would make the solver stop at each step.
        held, last = inputs * ~adds, len(inputs) - 1
        edges = np.vstack([held[:1], (held[:-1] + held[1:]) / 2, held[-1:]])
        rises = np.diff(edges, axis=0) / dt

        def rest(x: Array, time: float) -> Array:
            step = min(int(time / dt), last)
            since = time - step * dt
            state = x + pushed[step] + pushes[step] * since
            return self._field(state[None], (edges[step] + rises[step] * since)[None])[0]

        times = np.arange(len(inputs) + 1) * dt
        longest = max(times[-1] / 200, dt)
        found, report = odeint(
            rest,
            0 * self.radii,
            times,
            rtol=1e-7,
            atol=1e-8 * self.radii,
            hmax=longest,
            mxstep=2000,
            full_output=True,
        )
        lost = np.cumsum(~(report["tcur"] >= times[1:] - 1e-6 * dt)) > 0
        return np.where(lost[:, None], np.nan, (found + pushed)[1:])

    def expand(self, order: int, step: float) -> Expansion:
        d, held = self.n_states, self._held
        size = d + len(held)

        def split(points: Array) -> tuple[Array, Array]:
            inputs = np.zeros((len(points), self.n_inputs))
            inputs[:, held] = points[:, d:] * self._ranges[held]
            return points[:, :d] * self.radii, inputs

        def derivatives(points: Array) -> Array:
            x, u = split(points)
            with np.errstate(all="ignore"):
                if step:
                    found = differences(self.shifts(x, np.array([u] * order), order, step), step)
                else:
                    found = self.derivatives(x, np.array([u] + [0 * u] * (order - 1)), order)
            self._require_finite(found, x)
            return np.pad(found / self.radii, ((0, 0), (0, 0), (0, len(held))))

        def joint(points: Array) -> Array:
            return np.hstack([self.slope(*split(points)), self.output(*split(points))])

        # The channels can only add inputs, so they get the input terms of the mean Jacobian.
        a, b = (matrix.mean(0) / self.radii[:, None] for matrix in self._jacobians)
        a, b = difference_form(
            a * self.radii, np.hstack([b, np.diag(1 / self.radii)]), 0 if self.dt else step
        )
        inputs = np.pad(
            derivative_matrices(a, b, order)[1], ((0, 0), (0, 0), (0, len(held)), (0, 0))
        )
        inputs[..., held] = (
            0  # Neurons decode what these add; see `Design._input_lead` for the rest.
        )
        for j in range(order + 1):
            inputs[j, j, d + np.arange(len(held)), held] = 1 / self._ranges[held]
        through = structure.jacobians(self.output, *self._samples, self.radii, self._ranges)[
            1
        ].mean(0)
        return Expansion(
            derivatives=derivatives,
            inputs=inputs,
            output=lambda points: self.output(*split(points)),
            feedthrough=through * np.isinf(self.input_radii),
            balls=(*self.balls, *((i,) for i in range(d, size))),
            links=structure.linked_pairs(joint, self.represent(*self._samples)),
            dropped=self._dropped() if order > 1 else (),
        )

    def _dropped(self) -> tuple[tuple[str, float], ...]:
        """Return what the second derivative loses for each input that adds, and its size on the
        task.
        """
        by_state, by_input = self._jacobians
        sizes = np.sqrt((self.preview[0] ** 2).mean(0))
        dropped = []
        for j in np.flatnonzero(np.isinf(self.input_radii)):
            term = np.einsum("pik,pk->pi", by_state, by_input[:, :, j]) / self.radii
            spread, name = np.linalg.norm(term.std(0)), self.input_names[j]
            if spread > 1e-5 * np.linalg.norm(np.abs(term).mean(0)):
                what = f"the part of (df/dx)(df/d{name}) {name} that varies with the state"
                dropped.append((what, float(spread * sizes[j])))
        return tuple(dropped)

    def describe(self) -> dict[str, Any]:
        sizes = {key: getattr(self, key) for key in ("n_states", "n_inputs", "n_outputs")}
        own: dict[str, Any] = {
            "kind": "opaque",
            "input_radii": self._ranges.tolist(),
            "dt": self.dt,
        }
        own |= {"ports": self.ports.describe()} if self.ports else {}
        return super().describe() | sizes | own | {"task": self.describe_task()}


def _solver_warning() -> type[Warning]:
    from scipy.integrate import ODEintWarning

    return ODEintWarning


def _over_points(function: Callable[[Array, Array], Any]) -> Field:
    """Return `function` applied to each row, with its faults named."""

    def field(states: Array, inputs: Array) -> Array:
        try:
            rows = [function(x.copy(), u.copy()) for x, u in zip(states, inputs)]
            return np.array(rows, float).reshape(len(states), -1)
        except CalibError:
            raise
        except OverflowError:
            return np.full(states.shape, np.nan)
        except (Exception, SystemExit) as error:
            name = getattr(function, "__name__", "the system's function")
            raise InputError(f"{name}(x, u) failed: {type(error).__name__}: {error}") from error

    return field
