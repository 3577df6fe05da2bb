"""Nonlinear systems, dx/dt = f(x, u) or x[t + dt] = f(x, u)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, InputError, error_summary, require_range
from calib.systems import structure
from calib.systems.base import MAX_STATES
from calib.systems.expansion import Expansion
from calib.systems.field import FieldSystem
from calib.systems.integration import iterate_map, solve_ode
from calib.systems.numbers import as_vector
from calib.systems.signals import Task
from calib.theory.mapping import derivative_matrices, difference_form
from calib.theory.nonlinear import Field, differences

# An integration that runs away is held at this many radii, where its caller sees it.
_RUNAWAY = 1e7

# The poles are those of the Jacobian at this many states.
_POLE_SAMPLES = 24


class NonlinearSystem(FieldSystem):
    """A system given as a Python function, whose derivatives are taken numerically.

    Parameters
    ----------
    function : f(x, u) for one state (d,) and one input (q,); it returns dx/dt or, with `dt`, the
        next state
    output : h(x, u); the state by default
    input_radii : the range of inputs that multiply the state, which neurons must represent
    radii, initial, balls : as for `LinearSystem`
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
        self._analyse(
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

    def _analyse(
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
        """Set the system up from its functions, and find from samples how its inputs act."""
        require_range("the number of inputs", n_inputs, 0, MAX_STATES)
        self._field = field
        self._output = output
        self.n_inputs = n_inputs
        super().__init__(name, n_states, **common)
        if dt is not None:
            require_range("dt", dt, 1e-12, 100)
        self.dt = dt
        self.input_names = [f"u{j + 1}" for j in range(n_inputs)]
        self._input_ranges = as_vector(
            "input_radii", 1.0 if input_radii is None else input_radii, n_inputs
        )
        if (self._input_ranges <= 0).any():
            raise InputError("input_radii must be positive.")
        x, u = self._samples = structure.samples(self.radii, self.subspaces, self._input_ranges)
        with np.errstate(all="ignore"):
            rates = field(x, u)
            outputs = output(x, u)
            if rates.shape != x.shape:
                raise InputError(
                    f"{name} returns {rates.shape[1]} derivatives for {n_states} states."
                )
            self._require_finite(np.hstack([rates, outputs]), x)
            additive = structure.additive_inputs(self.state_derivative, x, u)
            additive &= structure.additive_inputs(output, x, u)
        self.n_outputs = outputs.shape[1]
        self.input_radii = np.where(additive, np.inf, self._input_ranges)
        self._represented_inputs = np.flatnonzero(~additive)
        self._jacobians = structure.jacobians(
            self.state_derivative, x, u, self.radii, self._input_ranges
        )

    def _require_finite(self, values: Array, states: Array) -> None:
        bad = ~np.isfinite(values.reshape(len(values), -1)).all(1)
        if bad.any():
            where = np.array2string(states[np.argmax(bad)], precision=3)
            raise InputError(
                f"{self.name} is not finite at the state {where}; it must be defined for all "
                "states within its radii, negative ones and zero too."
            )

    def state_derivative(self, states: Array, inputs: Array) -> Array:
        value = self._field(states, inputs)
        return value if self.dt is None else (value - states) / self.dt

    def output(self, states: Array, inputs: Array) -> Array:
        return self._output(states, inputs)

    def represented_values(self, states: Array, inputs: Array) -> Array:
        return np.hstack(
            [states / self.radii, (inputs / self._input_ranges)[:, self._represented_inputs]]
        )

    def poles(self) -> Array:
        rates = np.linalg.eigvals(self._jacobians.by_state[:_POLE_SAMPLES]).ravel().astype(complex)
        return rates if self.dt is None else np.log(1 + self.dt * rates + 1e-12) / self.dt

    def integrate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        self.require_step(dt)
        with np.errstate(all="ignore"):
            if self.dt:
                states = iterate_map(self._field, inputs, forcing, dt)
            else:
                additive = np.isinf(self.input_radii)
                added = np.where(additive, inputs, 0) @ self._jacobians.by_input.mean(0).T
                others = np.where(additive, 0, inputs)
                states = solve_ode(self._field, others, added + forcing, dt, self.radii)
        in_radii = np.nan_to_num(states / self.radii, nan=_RUNAWAY)
        return in_radii.clip(-_RUNAWAY, _RUNAWAY) * self.radii

    def _states_and_inputs(self, points: Array) -> tuple[Array, Array]:
        """Undo `represented_values`, with the additive inputs at zero."""
        represented = self._represented_inputs
        inputs = np.zeros((len(points), self.n_inputs))
        inputs[:, represented] = points[:, self.n_states :] * self._input_ranges[represented]
        return points[:, : self.n_states] * self.radii, inputs

    def expand(self, order: int, step: float) -> Expansion:
        n_represented = len(self._represented_inputs)

        def derivatives(points: Array) -> Array:
            x, u = self._states_and_inputs(points)
            with np.errstate(all="ignore"):
                if step:
                    held = np.array([u] * order)
                    found = differences(self.future_states(x, held, order, step), step)
                else:
                    steady = np.array([u] + [np.zeros_like(u)] * (order - 1))
                    found = self.derivatives(x, steady, order)
            self._require_finite(found, x)
            return np.pad(found / self.radii, ((0, 0), (0, 0), (0, n_represented)))

        def rates_and_outputs(points: Array) -> Array:
            x, u = self._states_and_inputs(points)
            return np.hstack([self.state_derivative(x, u), self.output(x, u)])

        of_output = structure.jacobians(self.output, *self._samples, self.radii, self._input_ranges)
        sampled_values = self.represented_values(*self._samples)
        return Expansion(
            derivatives=derivatives,
            inputs=self._input_terms(order, step),
            output=lambda points: self.output(*self._states_and_inputs(points)),
            feedthrough=np.where(np.isinf(self.input_radii), of_output.by_input.mean(0), 0),
            subspaces=(*self.subspaces, *((self.n_states + i,) for i in range(n_represented))),
            coupled_pairs=structure.coupled_pairs(rates_and_outputs, sampled_values),
            dropped_terms=self._dropped_terms() if order > 1 else (),
        )

    def _mean_linearisation(self) -> tuple[Array, Array]:
        """Return A and B of the mean Jacobian, for x / radii. B has columns for the forcing too."""
        radii = self.radii
        a = self._jacobians.by_state.mean(0) / radii[:, None] * radii
        b = self._jacobians.by_input.mean(0) / radii[:, None]
        return a, np.hstack([b, np.diag(1 / radii)])

    def _input_terms(self, order: int, step: float) -> Array:
        """Return `Expansion.inputs`. Channels can only add inputs, so they are linearised."""
        represented = self._represented_inputs
        a, b = difference_form(*self._mean_linearisation(), 0 if self.dt else step)
        _, terms = derivative_matrices(a, b, order)
        terms = np.pad(terms, ((0, 0), (0, 0), (0, len(represented)), (0, 0)))
        # Neurons decode what a represented input does to the state. It only drives its own value.
        terms[..., represented] = 0
        own_rows = self.n_states + np.arange(len(represented))
        for j in range(order + 1):
            terms[j, j, own_rows, represented] = 1 / self._input_ranges[represented]
        return terms

    def _dropped_terms(self) -> tuple[tuple[str, float], ...]:
        """Return what the second derivative loses for each additive input, and its typical size."""
        by_state, by_input = self._jacobians
        sizes = np.sqrt((self.coarse_run.inputs**2).mean(0))
        dropped = []
        for j in np.flatnonzero(np.isinf(self.input_radii)):
            term = np.einsum("pik,pk->pi", by_state, by_input[:, :, j]) / self.radii
            spread = np.linalg.norm(term.std(0))
            name = self.input_names[j]
            if spread > 1e-5 * np.linalg.norm(np.abs(term).mean(0)):
                what = f"the part of (df/dx)(df/d{name}) {name} that varies with the state"
                dropped.append((what, float(spread * sizes[j])))
        return tuple(dropped)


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
            raise InputError(f"{name}(x, u) failed: {error_summary(error)}") from error

    return field
