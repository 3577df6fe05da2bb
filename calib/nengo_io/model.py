"""A Nengo model as a system: what its own neurons make it do, without spike noise."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from calib.base.arrays import Array, thinning
from calib.base.errors import InputError, require_range
from calib.base.progress import warn
from calib.base.sparse import quick_matrix
from calib.nengo_io.equations import Equations
from calib.nengo_io.graph import MAX_DIMENSIONS, Graph
from calib.nengo_io.host import Host
from calib.nengo_io.populations import make_parts, notes_on_populations
from calib.nengo_io.state_synapses import slowed, time_constants
from calib.nengo_io.task import ModelTask
from calib.nengo_io.watched import watched_outputs
from calib.systems import structure
from calib.systems.base import System
from calib.systems.expansion import Expansion, Network
from calib.systems.field import FieldSystem
from calib.systems.host_filters import HostFilters
from calib.systems.ideal import TaskIdeal
from calib.systems.integration import iterate_euler, runge_kutta
from calib.systems.signals import DEFAULT_SMOOTHING, DURATION_RANGE, Signal, Task
from calib.theory.filters import lowpass
from calib.theory.mapping import derivative_matrices, difference_form

# From this step on, Nengo's own discretisation is a visible part of what a model does.
_COARSE_STEP = 5e-4
# States that only realise a synapse get a radius this far above their peak on the task.
_FURTHER_RADIUS_MARGIN = 1.3
# Runge-Kutta steps cover at most this share of the shortest time constant, and of the task.
_STEP_SHARE_OF_TAU = 0.4
_STEP_SHARE_OF_TASK = 1e-3
# Up to this many states, and without gates, decoders are fitted for the whole model at once.
_MAX_JOINT_STATES = 12
_POLE_SAMPLES = 8
# Synapses are left as they are unless the model is this many times faster than a chip can be.
_TOLERATED_EXCESS = 1.5
# An ideal output counts as silent below this share of what the ensembles can put out.
_SILENT_SHARE = 0.02
# Two readings of one model give outputs within this NRMSE, whatever their tasks are.
_SAME_MODEL = 0.03


@dataclass(frozen=True)
class _FilteredTask(Task):
    """A model's task as the chip gets it; `signals` only say the inputs' size and speed."""

    source: Any = field(default=None, compare=False)
    filters: Any = field(default=None, compare=False)

    def sample(self, dt: float, seed: int = 0) -> Array:
        return self.filters(self.source.chip_inputs(self.source.inputs(dt, seed), dt), dt)

    def surrogate(self, dt: float, rng: np.random.Generator) -> Array:
        return self.filters(self.source.chip_inputs(self.source.surrogate(dt, rng), dt), dt)


def read_model(network: Any, duration: float, name: str | None) -> "NengoModel":
    """Return the system for a `nengo.Network`, scored over `duration` seconds of its own inputs."""
    return model_of(Graph(network), duration, name or network.label)


def model_of(graph: Graph, duration: float, name: str | None) -> "NengoModel":
    """Return the system for a network's graph."""
    require_range("duration", duration, *DURATION_RANGE)
    if not graph.ensembles:
        raise InputError("a Nengo model needs at least one ensemble.")
    return NengoModel(ModelTask(graph, duration, graph.network.seed), name or "model")


class NengoModel(FieldSystem):
    """A model's equations for a chip with a typical `lag` and, if it is coarse, the step `dt`."""

    max_states = 4 * MAX_DIMENSIONS

    def __init__(
        self,
        source: ModelTask,
        name: str,
        lag: float = 0.03,
        dt: float | None = None,
        fastest: float = 0.0,
    ) -> None:
        self._source = source
        self._adapted: dict[tuple, System] = {}
        graph = source.graph
        synapses = slowed(source.synapses, fastest) if fastest else source.synapses
        equations = self._equations = Equations(graph, source.host, synapses, lag, dt)
        self._a, self._m, self._b = map(quick_matrix, (equations.a, equations.m, equations.b))
        self.host_filters: HostFilters = equations.host_filters
        self.n_inputs = equations.b.shape[1]
        self.n_outputs = equations.c.shape[0]
        self._input_ranges = np.ones(self.n_inputs)
        self.dt = dt
        self.chip_lag = lag
        self.chip_passes = source.host.passes
        n_further = equations.n_states - graph.n_values
        self.is_network = bool(graph.gates) or equations.n_states > _MAX_JOINT_STATES

        step = dt or source.step
        inputs = _FilteredTask((), source=source, filters=self.host_filters.on_inputs).surrogate(
            step, np.random.default_rng(0)
        )
        singles = np.arange(graph.n_dimensions, equations.n_states)
        super().__init__(
            name,
            equations.n_states,
            radii=np.pad(source.ranges, (0, n_further), constant_values=1),
            initial=np.pad(source.initial, (0, n_further)),
            task=self._make_task(inputs, step),
            balls=[part.tolist() for part in (*graph.rows.values(), *singles[:, None])],
        )
        if n_further:  # Their range is known only once the model has run.
            peaks = np.abs(self.trajectory(inputs, step)).max(0)[graph.n_values :]
            self.radii[graph.n_values :] = np.where(peaks > 1e-3, _FURTHER_RADIUS_MARGIN * peaks, 1)
        self._parts = make_parts(graph, self.radii)
        reach = np.pad(
            self.radii[equations.driven],
            (0, self.n_inputs - len(equations.driven)),
            constant_values=np.inf,
        )
        self._input_sizes = np.maximum(np.abs(lowpass(inputs, lag, step)).max(0), reach / 1.5)

    def _make_task(self, inputs: Array, dt: float) -> Task:
        filters = self.host_filters
        lags = [sum(time_constants(term.chain)) for term in filters.on_outputs.terms]
        return _FilteredTask(
            signals=tuple(_equivalent_noise(column, dt, self._source.step) for column in inputs.T),
            duration=self._source.duration,
            smoothing=float(min(lags) + filters.smoothing) or float(DEFAULT_SMOOTHING),
            horizon=self._source.horizon,
            period=self._source.period,
            source=self._source,
            filters=filters.on_inputs,
        )

    def for_chip(self, dt: float, lag: float) -> System:
        key = (lag, dt if dt >= _COARSE_STEP else None)
        if key not in self._adapted:
            self._adapted[key] = NengoModel(self._source, self.name, *key)
        return self._adapted[key]

    def no_faster_than(self, seconds: float) -> System:
        if self.fastest_pole * seconds < _TOLERATED_EXCESS:
            return self
        fastest = float(f"{seconds:.2g}")
        slower = NengoModel(self._source, self.name, self.chip_lag or seconds, self.dt, fastest)
        (ideal, power), (output, _) = self._surrogate_output(), slower._surrogate_output()
        slower.slowing_error = float(np.sqrt(np.square(output - ideal).sum(1).mean() / power))
        return slower

    def _surrogate_output(self) -> tuple[Array, float]:
        """Return what the equations make of inputs like the task's, smoothed, and its power."""
        dt = self.dt or self._source.step
        inputs = self.task.surrogate(dt, np.random.default_rng(0))
        inputs = inputs[: round(self.task.horizon / dt) if self.task.horizon else None]
        output = self.ideal(self.trajectory(inputs, dt), inputs, dt)
        output = lowpass(output, self.task.smoothing, dt)
        return output, self.ideal_power(output, inputs, dt)

    def as_simulated(self) -> System:
        graph = Graph(self._source.graph.network, watched_outputs)
        return model_of(graph, self._source.duration, self.name)

    def at_time_scale(self, scale: float) -> System:
        return self

    @property
    def n_neurons(self) -> int:
        """How many its populations ask for."""
        return sum(part.size for part in self._parts)

    # What the host does.

    @property
    def host(self) -> Host:
        """The model but for its ensembles."""
        return self._source.host

    @property
    def n_external_inputs(self) -> int:
        return sum(unit.size_out for unit in self._source.graph.sources)

    @property
    def input_sizes(self) -> Array:
        return self._input_sizes

    def task_inputs(self, dt: float) -> Array:
        return self._source.inputs(dt, 0)

    def stored_task(self, dt: float) -> Array:
        return self._source.chip_inputs(self.task_inputs(dt), dt)

    def chip_inputs(self, inputs: Array, dt: float) -> Array:
        return super().chip_inputs(self._source.chip_inputs(inputs, dt), dt)

    def around_chip(self, chip: Callable[[Array], Array], inputs: Array, dt: float) -> Array:
        with_filters = partial(super().around_chip, chip, dt=dt)
        return self._source.host.run(with_filters, inputs, dt)

    # How it is scored.

    def reference(self, dt: float, seed: int) -> tuple[Array, Array]:
        ideal = self._source.scored(dt, seed).outputs
        return self._source.inputs(dt, seed), lowpass(ideal, self.host_filters.smoothing, dt)

    def surrogate_inputs(self, dt: float, rng: np.random.Generator) -> Array:
        return self._source.surrogate(dt, rng)

    def ideal_for(self, inputs: Array, dt: float) -> Array:
        return lowpass(self._source.run(inputs, dt).outputs, self.host_filters.smoothing, dt)

    def _ideal_at_edge(self, inputs: Array, dt: float) -> tuple[Array, float]:
        ideal, bypass = (lowpass(x, self.scored_smoothing, dt) for x in self._source.at_edge(dt))
        power = float(((ideal - bypass) ** 2).sum(1).mean())
        return ideal, self._full_power if self._is_silent(power) else power

    def gives(self, ideal: TaskIdeal, inputs: Array, dt: float) -> bool:
        """Return whether it makes a stored ideal of stored `inputs`, at the chip's edge."""
        inputs = inputs[: round(self.task.horizon / dt) if self.task.horizon else None]
        if inputs.shape[1] != len(self.host.input_columns):
            return False
        output = lowpass(self._source.on_perfect_chip(inputs, dt), self.scored_smoothing, dt)
        start = replace(ideal, output=ideal.output[: len(inputs)])
        return output.shape == start.output.shape and start.error(output) < _SAME_MODEL

    def error(
        self, output: Array, ideal: Array, inputs: Array, dt: float, least_power: float = 0.0
    ) -> float:
        """Only what the chip made counts, and not what reaches an output straight from an input."""
        host = self._source.host
        made = ideal - lowpass(host.bypass(inputs, dt), self.host_filters.smoothing, dt)
        power = max(float((made[:, host.made_by_chip] ** 2).sum(1).mean()), least_power)
        if self._is_silent(power):
            warn(
                f"the ideal output of {self.name} is about zero throughout, so its error is given "
                "relative to what its ensembles can put out. To test more than that it stays at "
                "zero, give the model an input that moves it."
            )
            power = self._full_power
        return float(np.sqrt(((output - ideal)[:, host.made_by_chip] ** 2).sum(1).mean() / power))

    def ideal_power(self, ideal: Array, inputs: Array, dt: float) -> float:
        bypass = lowpass(inputs @ self._equations.d.T, self.task.smoothing, dt)
        power = super().ideal_power(ideal - bypass, inputs, dt)
        return self._full_power if self._is_silent(power) else power

    def _is_silent(self, power: float) -> bool:
        # A wide output is sparse by design, so it is compared with one of its columns.
        return power < _SILENT_SHARE**2 * self._full_power / self.n_outputs

    @cached_property
    def _full_power(self) -> float:
        """The outputs' mean square, with the gates open and the states all over their range."""
        states = self._spread_states(64)
        return (
            float((self.output(states, np.zeros((len(states), self.n_inputs))) ** 2).sum(1).mean())
            or 1.0
        )

    def _spread_states(self, count: int) -> Array:
        graph = self._source.graph
        states = structure.samples(self.radii, self.subspaces, np.zeros(0))[0][:count]
        states[:, graph.n_dimensions : graph.n_values] = 0
        return states

    # Its equations.

    def _features(self, states: Array) -> Array:
        return self._source.features(states[:, : self._source.graph.n_values])

    def state_derivative(self, states: Array, inputs: Array) -> Array:
        return (self._a @ states.T + self._m @ self._features(states).T + self._b @ inputs.T).T

    def output(self, states: Array, inputs: Array) -> Array:
        return (self._equations.c @ self._features(states).T + self._equations.d @ inputs.T).T

    def integrate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        self.require_step(dt)
        added = (self._b @ inputs.T).T + forcing

        def unforced(state: Array) -> Array:
            return self._a @ state + self._m @ self._features(state[None])[0]

        if self.dt:
            return iterate_euler(unforced, added, dt)
        fastest = np.abs(self._equations.a.diagonal()).max()
        longest = min(_STEP_SHARE_OF_TAU / fastest, _STEP_SHARE_OF_TASK * self._source.duration)
        return runge_kutta(unforced, added, dt, longest)

    def _jacobian(self, slopes: Any) -> Any:
        """Return the Jacobian, for the slopes (features, values) of the features."""
        slopes = sparse.hstack(
            [slopes, sparse.csr_array((slopes.shape[0], self.n_states - slopes.shape[1]))]
        )
        return self._equations.a + self._equations.m @ slopes

    @cached_property
    def _poles(self) -> Array:
        """Each loop's poles are found by themselves, at some moments of a surrogate run."""
        values = self._source.surrogate_run.values
        found = []
        for point in values[thinning(len(values), _POLE_SAMPLES)]:
            jacobian = self._jacobian(self._source.features.slopes(point, self._source.ranges))
            labels = connected_components(jacobian, connection="strong")[1]
            sizes = np.bincount(labels)
            found.append(jacobian.diagonal()[sizes[labels] == 1])
            for label in np.flatnonzero(sizes > 1):
                members = np.flatnonzero(labels == label)
                found.append(np.linalg.eigvals(jacobian[members][:, members].toarray()))
        rates = np.concatenate(found).astype(complex)
        return np.log(1 + self.dt * rates + 1e-12) / self.dt if self.dt else rates

    def poles(self) -> Array:
        return self._poles

    def expand(self, order: int, step: float) -> Expansion:
        """Higher derivatives use the mean Jacobian, so that each ensemble decodes its own part."""
        equations = self._equations
        radii = self.radii
        spread = self._spread_states(64)
        slopes = self._source.features.mean_slopes(spread[:, : self._source.graph.n_values])
        a = self._jacobian(slopes).toarray() / radii[:, None] * radii
        mean_flow = np.eye(self.n_states)
        if step and not self.dt:
            a, mean_flow = difference_form(a, mean_flow, step)
        b = np.hstack([equations.b.toarray(), np.eye(self.n_states)]) / radii[:, None]
        powers, inputs = derivative_matrices(a, mean_flow @ b, order)

        # These are matrices on what the populations decode: the states, and then the features.
        rate = mean_flow @ (sparse.hstack([equations.a, equations.m]).toarray() / radii[:, None])
        own = np.eye(*rate.shape) / radii[:, None]
        to_derivatives = np.array([own, *(power @ rate for power in powers[:-1])])
        to_outputs = np.pad(equations.c.toarray(), ((0, 0), (self.n_states, 0)))

        def decoded(points: Array) -> Array:
            return np.hstack([points * radii, self._features(points * radii)])

        def derivatives(points: Array) -> Array:
            return (decoded(points) @ to_derivatives.transpose(0, 2, 1)).transpose(1, 0, 2)

        source = self._source
        notes = [*source.graph.notes, *source.notes]
        minor_notes = [*equations.notes, *notes_on_populations(source.graph, self._parts)]
        return Expansion(
            derivatives=derivatives,
            inputs=inputs,
            output=lambda points: decoded(points) @ to_outputs.T,
            feedthrough=equations.d.toarray(),
            subspaces=self.subspaces,
            coupled_pairs=()
            if self.is_network
            else structure.coupled_pairs(decoded, spread / radii),
            population_sizes=tuple(part.size for part in self._parts),
            notes=tuple(dict.fromkeys(notes + minor_notes)),
            minor_notes=tuple(source.graph.minor_notes),
            network=Network(self._parts, to_derivatives, to_outputs),
        )


def _equivalent_noise(values: Array, dt: float, step: float) -> Signal:
    """Return noise of the same RMS and band as `values`, which is all that training may know."""
    cumulative_power = np.cumsum(np.abs(np.fft.rfft(values - values.mean())) ** 2)
    cutoff = np.searchsorted(cumulative_power, 0.9 * cumulative_power[-1]) / (len(values) * dt)
    return Signal(
        "noise",
        float(np.sqrt(np.mean(values**2))),
        float(np.clip(cutoff, 1e-3 / step, 0.05 / step)),
    )
