"""A Nengo model as a system: what it does in Direct mode, with the synapses that it names."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import require_range
from calib.base.text import counted
from calib.nengo_io.equations import Equations
from calib.nengo_io.graph import ADDED_NEURONS, flatten
from calib.nengo_io.reference import run_direct
from calib.systems import structure
from calib.systems.base import Expansion, System
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.signals import DEFAULT_SMOOTHING, Signal, Task, require_steps, varied
from calib.theory.filters import lowpass
from calib.theory.mapping import derivative_matrices, difference_form
from calib.theory.nonlinear import Field

# From this step on, Nengo's own discretisation is a visible part of what a model does.
_COARSE_STEP = 5e-4
# States that only realise a synapse get a radius this far above their peak on the task.
_HIDDEN_RADIUS_MARGIN = 1.3

# Far from the seeds that are scored.
_REHEARSAL_SEED = 2**20


@dataclass(frozen=True)
class _ModelTask(Task):
    """A task whose inputs are the model's own nodes; `signals` only say their size and speed."""

    source: Callable[[float, int], Array] = field(default=lambda *_: np.empty(0), compare=False)

    def sample(self, dt: float, seed: int = 0) -> Array:
        return self.source(dt, seed)

    def rehearsal(self, dt: float, rng: np.random.Generator) -> Array:
        """The nodes may ignore any seed, so their outputs are also stretched in time and scaled."""
        inputs = self.source(dt, _REHEARSAL_SEED)
        steps = np.arange(len(inputs))
        stretch = varied(rng)
        columns = [varied(rng) * np.interp(stretch * steps, steps, column) for column in inputs.T]
        return np.array(columns).reshape(-1, len(inputs)).T


class NengoModel(NonlinearSystem):
    """A `nengo.Network`, scored over `duration` seconds of its own inputs."""

    def __init__(
        self,
        network: Any,
        duration: float = 2.0,
        name: str | None = None,
        *,
        lag: float = 0.03,
        dt: float | None = None,
    ) -> None:
        require_range("duration", duration, 1e-3, 1e3)
        self._network = network
        self._duration = duration
        self._graph = flatten(network)
        self._runs: dict[tuple[float, int], tuple[Array, Array]] = {}
        equations = self._equations = Equations(self._graph, lag)
        self.host_filters = equations.host_filters
        step = dt or min(1e-3, duration / 100)
        for ensemble, node in self._graph.input_ensembles.items():
            values = self._direct(step, _REHEARSAL_SEED)[0][:, equations.inputs[node]]
            ensemble.radius = float(np.linalg.norm(values, axis=1).max()) or 1.0

        hidden = np.flatnonzero(np.isinf(equations.taus))
        radii = np.ones(len(equations.taus))
        for ensemble, columns in equations.columns.items():
            radii[columns] = ensemble.radius
        inputs = self._filtered_inputs(step, _REHEARSAL_SEED)
        analyse = partial(
            self._analyse,
            _state_equation(equations, dt),
            lambda x, u: equations.output(x) + u @ equations.feedthrough.T,
            n_states=len(radii),
            n_inputs=inputs.shape[1],
            name=name or network.label or "model",
            balls=[*equations.columns.values(), *([i] for i in hidden)],
            task=self._make_task(inputs, step),
            dt=dt,
        )
        analyse(radii=radii)
        if len(hidden):  # Their range is known only once the model has run.
            peaks = np.abs(self.trajectory(inputs, step)).max(0)[hidden]
            radii[hidden] = np.where(peaks > 0, _HIDDEN_RADIUS_MARGIN * peaks, 1)
            analyse(radii=radii)

    def _filtered_inputs(self, dt: float, seed: int) -> Array:
        return self._equations.host_filters.on_inputs(self._direct(dt, seed)[0], dt)

    def _make_task(self, inputs: Array, dt: float) -> Task:
        probe_lags = [
            term.denominator[1] / term.denominator[0]
            for term in self._equations.host_filters.on_outputs.terms
            if len(term.denominator) > 1 and term.denominator[0]
        ]
        return _ModelTask(
            signals=tuple(_equivalent_noise(column, dt) for column in inputs.T),
            duration=self._duration,
            smoothing=max(min(probe_lags, default=DEFAULT_SMOOTHING), 0),
            source=self._filtered_inputs,
        )

    def for_chip(self, dt: float, lag: float) -> System:
        step = dt if dt >= _COARSE_STEP else None
        return NengoModel(self._network, self._duration, self.name, lag=lag, dt=step)

    def _direct(self, dt: float, seed: int) -> tuple[Array, Array]:
        """Return the nodes' outputs and the probes' data from Nengo's own Direct mode."""
        if (dt, seed) not in self._runs:
            steps = max(round(self._duration / dt), 2)
            require_steps(steps, self._equations.host_filters.on_outputs.size_out)
            self._runs[dt, seed] = run_direct(self._network, self._graph, dt, steps, seed)
        return self._runs[dt, seed]

    def reference(self, dt: float, seed: int) -> tuple[Array, Array]:
        inputs, ideal = self._direct(dt, seed)
        return inputs, lowpass(ideal, self._equations.host_filters.smoothing, dt)

    def expand(self, order: int, step: float) -> Expansion:
        """Higher derivatives use the mean Jacobian, so that each ensemble decodes its own part."""
        radii = self.radii
        a, b = self._mean_linearisation()
        a, mean_flow = difference_form(a, np.eye(self.n_states), 0 if self.dt else step)
        powers, inputs = derivative_matrices(a, mean_flow @ b, order)

        def on_states(function: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
            return lambda points: function(points * radii, np.zeros((len(points), self.n_inputs)))

        def derivatives(points: Array) -> Array:
            rate = on_states(self.state_derivative)(points) / radii @ mean_flow.T
            self._require_finite(rate, points * radii)
            return np.stack([points, *(rate @ power.T for power in powers[:-1])], 1)

        sizes = [ensemble.n_neurons for ensemble in self._equations.columns]
        n_hidden = len(self.subspaces) - len(sizes)
        notes = list(dict.fromkeys(self._equations.notes))
        if n_hidden:
            notes.append(
                f"synapses that differ into one ensemble take "
                f"{counted(n_hidden, 'more population')} of {ADDED_NEURONS} neurons."
            )
        rates_and_outputs = on_states(
            lambda x, u: np.hstack([self.state_derivative(x, u), self.output(x, u)])
        )
        return Expansion(
            derivatives=derivatives,
            inputs=inputs,
            output=on_states(self.output),
            feedthrough=self._equations.feedthrough,
            subspaces=self.subspaces,
            coupled_pairs=structure.coupled_pairs(rates_and_outputs, self._samples[0] / radii),
            population_sizes=(*sizes, *[ADDED_NEURONS] * n_hidden),
            notes=tuple(notes),
        )

    def describe_task(self) -> dict[str, Any]:
        return {
            "signals": [signal.describe() for signal in self.task.signals],
            "duration": self._duration,
        }


def _state_equation(equations: Equations, dt: float | None) -> Field:
    """Return dx/dt or, with `dt`, the next state as Nengo steps it."""

    def derivative(states: Array, inputs: Array) -> Array:
        return equations.dynamics(states) + inputs @ equations.b.T

    if dt is None:
        return derivative
    # Nengo steps each lowpass with its input held, which goes a little less far than Euler's step.
    shares = np.array(
        [tau * -np.expm1(-dt / tau) / dt if np.isfinite(tau) else 1 for tau in equations.taus]
    )
    return lambda states, inputs: states + dt * (shares * derivative(states, inputs))


def _equivalent_noise(values: Array, dt: float) -> Signal:
    """Return noise of the same RMS and band as `values`, which is all that training may know."""
    cumulative_power = np.cumsum(np.abs(np.fft.rfft(values - values.mean())) ** 2)
    cutoff = np.searchsorted(cumulative_power, 0.9 * cumulative_power[-1]) / (len(values) * dt)
    return Signal("noise", float(np.sqrt(np.mean(values**2))), float(np.clip(cutoff, 1, 50)))
