"""A Nengo model as a system: what it does in Direct mode, with the synapses that it names."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import nengo
import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, InputError, require_range
from calib.nengo_io.equations import Equations
from calib.nengo_io.graph import Graph, flatten
from calib.systems import structure
from calib.systems.base import Expansion, System
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.signals import Signal, Task, require_steps
from calib.theory.filters import lowpass
from calib.theory.mapping import derivative_matrices, difference_form

# Neurons for each state that only realises a synapse.
_HIDDEN_NEURONS = 100
# From this step on, Nengo's own discretisation is a visible part of what a model does.
_COARSE_STEP = 5e-4


@dataclass(frozen=True)
class _ModelTask(Task):
    """A task whose inputs are the model's own nodes; `signals` only say their size and speed."""

    source: Callable[[float, int], Array] = field(default=lambda *_: np.empty(0), compare=False)

    def sample(self, dt: float, seed: int = 0) -> Array:
        return self.source(dt, seed)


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
        self._network, self._duration, self._graph = network, duration, flatten(network)
        self._runs: dict[tuple[float, int], tuple[Array, Array]] = {}
        equations = self._equations = Equations(self._graph, lag)
        ports = self.ports = equations.ports
        step = dt or min(1e-3, duration / 100)
        for ensemble, node in self._graph.held.items():
            values = self._direct(step, 0)[0][:, equations.inputs[node]]
            ensemble.radius = float(np.linalg.norm(values, axis=1).max()) or 1.0
        taus, balls = np.array(equations.taus), [c.tolist() for c in equations.columns.values()]
        hidden = np.flatnonzero(np.isinf(taus))
        radii = np.concatenate(
            [*([e.radius] * e.dimensions for e in equations.columns), np.ones(len(hidden))]
        )
        # Nengo steps each lowpass with its input held.
        pace = np.ones(len(taus))
        if dt is not None:
            pace[: len(taus) - len(hidden)] = [
                tau * -np.expm1(-dt / tau) / dt for tau in taus if np.isfinite(tau)
            ]

        def advance(states: Array, inputs: Array) -> Array:
            slope = pace * (equations.drift(states) + inputs @ equations.b.T)
            return slope if dt is None else states + dt * slope

        def inputs(dt: float, seed: int) -> Array:
            return ports.before(self._direct(dt, seed)[0], dt)

        signals = tuple(_summary(column, step) for column in inputs(step, 0).T)
        filters = [
            term.denominator[1] / term.denominator[0]
            for term in ports.after.terms
            if len(term.denominator) > 1 and term.denominator[0]
        ]
        common: dict[str, Any] = {
            "name": name or network.label or "model",
            "balls": [*balls, *([i] for i in hidden)],
            "task": _ModelTask(
                signals, duration, max(min(filters, default=0.01), 0), source=inputs
            ),
            "dt": dt,
        }
        parts = (
            advance,
            lambda x, u: equations.readout(x) + u @ equations.through.T,
            len(taus),
            len(signals),
        )
        self._set_up(*parts, radii=radii, **common)
        if len(hidden):
            u = inputs(step, 0)
            peaks = np.abs(self.integrate(u, self.start(len(u), step), step)).max(0)[hidden]
            radii[hidden] = np.where(peaks > 0, 1.3 * peaks, 1)
            self._set_up(*parts, radii=radii, **common)

    def for_chip(self, dt: float, lag: float) -> System:
        step = dt if dt >= _COARSE_STEP else None
        return NengoModel(self._network, self._duration, self.name, lag=lag, dt=step)

    def _direct(self, dt: float, seed: int) -> tuple[Array, Array]:
        """Return the nodes' outputs and the probes' data from Nengo's own Direct mode."""
        if (dt, seed) not in self._runs:
            steps = max(round(self._duration / dt), 2)
            require_steps(steps, self._equations.ports.after.size_out)
            self._runs[dt, seed] = _run_direct(self._network, self._graph, dt, steps, seed)
        return self._runs[dt, seed]

    def reference(self, dt: float, seed: int) -> tuple[Array, Array]:
        inputs, ideal = self._direct(dt, seed)
        return inputs, lowpass(ideal, self._equations.ports.smoothing, dt)

    def expand(self, order: int, step: float) -> Expansion:
        """Higher derivatives use the mean Jacobian, so that each ensemble can decode its
        own part.
        """
        radii, rest = self.radii, np.zeros((1, self.n_inputs))
        a, b = (matrix.mean(0) / radii[:, None] for matrix in self._jacobians)
        a, into = difference_form(a * radii, np.eye(self.n_states), 0 if self.dt else step)
        powers, inputs = derivative_matrices(a, into @ np.hstack([b, np.diag(1 / radii)]), order)

        def on_states(function: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
            return lambda points: function(points * radii, rest.repeat(len(points), 0))

        def derivatives(points: Array) -> Array:
            slope = on_states(self.slope)(points) / radii @ into.T
            self._require_finite(slope, points * radii)
            return np.stack([points, *(slope @ power.T for power in powers[:-1])], 1)

        sizes = [ensemble.n_neurons for ensemble in self._equations.columns]
        both = on_states(lambda x, u: np.hstack([self.slope(x, u), self.output(x, u)]))
        return Expansion(
            derivatives=derivatives,
            inputs=inputs,
            output=on_states(self.output),
            feedthrough=self._equations.through,
            balls=self.balls,
            links=structure.linked_pairs(both, self._samples[0] / radii),
            sizes=(*sizes, *[_HIDDEN_NEURONS] * (len(self.balls) - len(sizes))),
            notes=self._notes(len(self.balls) - len(sizes)),
        )

    def _notes(self, hidden: int) -> tuple[str, ...]:
        extra = (
            f"synapses that differ into one ensemble take {hidden} more "
            f"population{'s' * (hidden > 1)} of {_HIDDEN_NEURONS} neurons."
        )
        return (*dict.fromkeys(self._equations.notes), *[extra] * bool(hidden))

    def describe_task(self) -> dict[str, Any]:
        return {
            "signals": [vars(signal) for signal in self.task.signals],
            "duration": self._duration,
        }


def _summary(values: Array, dt: float) -> Signal:
    """Return noise of the same size and speed as `values`, which is all that training may know."""
    power = np.cumsum(np.abs(np.fft.rfft(values - values.mean())) ** 2)
    top = np.searchsorted(power, 0.9 * power[-1]) / (len(values) * dt)
    return Signal("noise", float(np.sqrt(np.mean(values**2))), float(np.clip(top, 1, 50)))


def _run_direct(
    network: Any, graph: Graph, dt: float, steps: int, seed: int
) -> tuple[Array, Array]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            twin = network.copy(add_to_container=False)
            copies = dict(
                zip([*network.all_nodes, *network.all_probes], [*twin.all_nodes, *twin.all_probes])
            )
            twin.seed = seed if network.seed is None else network.seed
            for ensemble in twin.all_ensembles:
                ensemble.neuron_type, ensemble.noise = nengo.Direct(), None
            for probe in twin.all_probes:
                probe.sample_every = None
            with twin:
                taps = [nengo.Probe(copies[node]) for node in graph.inputs]
            # A model of our own has no decoder cache, whose lock other processes may hold.
            bare = nengo.builder.Model(dt)
            with nengo.Simulator(
                twin, dt, model=bare, progress_bar=False, optimize=False
            ) as simulator:
                simulator.run_steps(steps)
    except CalibError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the model does not run in Nengo's Direct mode: {type(error).__name__}: {error}"
        ) from error
    inputs, outputs = (
        np.hstack([np.zeros((steps, 0)), *(simulator.data[probe] for probe in probes)])
        for probes in (taps, [copies[probe] for probe in graph.probes])
    )
    return inputs, outputs
