"""What a model is asked to do: its inputs, its start, and how far its values then go."""

from functools import cached_property, partial
from typing import NamedTuple

import nengo
import numpy as np

from calib.base.arrays import Array
from calib.base.errors import require_range
from calib.base.sparse import summed
from calib.base.text import in_hertz
from calib.nengo_io.features import Features
from calib.nengo_io.graph import Graph
from calib.nengo_io.host import Host
from calib.nengo_io.links import Unit
from calib.nengo_io.nodes import run_source
from calib.nengo_io.origins import names_of
from calib.nengo_io.reference import Reference
from calib.nengo_io.state_synapses import choose_synapses
from calib.systems.limit_cycle import is_same_cycle, period_of
from calib.systems.signals import noise, require_steps, varied

# Everything here is found at Nengo's default step, unless the task is too short for that.
_STEP = 1e-3
_LEAST_STEPS = 100
# Far from the seeds that are scored.
_SURROGATE_SEED = 2**20
# A slider plays noise of this many cycles in the task, but at least this many Hz, that takes the
# values to about the first share of their radius. It shrinks until none passes the second.
_SLIDER_CYCLES = 3
_SLIDER_HERTZ = 0.5
_SLIDER_RADIUS = 0.8
_SLIDER_LIMIT = 0.95
_SLIDER_STREAM = 0x511DE
# Noise starts or steers a model if a nudge of the first size, in radii, grows this many times.
# The model then starts from a nudge of the second size, and is followed for at most this long.
_TEST_NUDGE = 1e-3
_SENSITIVE_GROWTH = 30
_STARTING_GROWTH = 1.5  # It is enough where nothing moves without a nudge.
_NUDGE = 0.1
_HORIZON = 0.5
# A limit cycle is tested from inputs and a nudge of these shares of the task's.
_OTHER_INPUTS, _OTHER_NUDGE = 0.8, 0.4096
# An ensemble is overdriven beyond this many radii, for this share of the time.
_OVERDRIVEN = 1.1
_OVERDRIVEN_SHARE = 0.02

# With more dimensions than this, neurons saturate only gently, and simulating them would be slow.
_FEW_DIMENSIONS = 4
# The chip represents this much more than the peak of a value, up to so many radii.
_RANGE_MARGIN = 1.1
_MAX_RANGE = 4.0
_MAX_GATE_RANGE = 10.0


class IdealRun(NamedTuple):
    """The model's outputs and values, and the chip's inputs and outputs; a row for each step."""

    outputs: Array
    values: Array
    chip_inputs: Array
    chip_outputs: Array


class ModelTask:
    """A model's own inputs for `duration` seconds, and what it makes of them.

    Attributes
    ----------
    initial : (values,) where the model starts
    horizon : how long a chip can be expected to follow it, if noise steers it
    period : of the limit cycle that it ends on, if it does
    ranges : (values,) how far the chip must represent each
    """

    def __init__(self, graph: Graph, duration: float, seed: int | None) -> None:
        self.graph = graph
        self.duration = duration
        self.step = min(_STEP, duration / _LEAST_STEPS)
        self.host = Host(graph)
        self.features = Features(graph)
        self.synapses = choose_synapses(graph)
        self._reference = Reference(graph, self.host, self.features)
        self._model_seed = seed
        self._node_outputs: dict[tuple[float, int], Array] = {}
        self._runs: dict[tuple[float, int], IdealRun] = {}
        self._radii = np.ones(graph.n_values)
        for unit, rows in graph.rows.items():
            self._radii[rows] = getattr(unit.origin, "radius", 1.0)
        self.notes: list[str] = []
        self.initial = np.zeros(graph.n_values)
        self.horizon: float | None = None
        self._sliders: dict[Unit, float] = {}
        self._slider_scales: dict[int, float] = {}
        self._set_sliders()
        self._set_start()
        self._allow_for_overdrive()
        self.period = self._find_period()
        self._note_scoring()
        self.surrogate_run = self.run(
            self.surrogate(self.step, np.random.default_rng(0)), self.step
        )
        self.ranges = self._find_ranges()

    def inputs(self, dt: float, seed: int) -> Array:
        """Return (steps, columns), the source nodes' outputs, with test signals on sliders."""
        if self._sliders and seed not in self._slider_scales:
            self._slider_scales[seed] = self._scale_within_radius(seed)
        return self._inputs(dt, seed, self._slider_scales.get(seed, 0))

    def _inputs(self, dt: float, seed: int, slider_scale: float) -> Array:
        graph = self.graph
        steps = max(round(self.duration / dt), 2)
        if (dt, seed) not in self._node_outputs:
            require_steps(steps, 1)
            require_range("the steps times the values of a run", steps * graph.n_signals, 1, 2**28)
            rng = np.random.RandomState(
                (seed if self._model_seed is None else self._model_seed) % 2**32
            )
            outputs = [run_source(unit, steps, dt, rng) for unit in graph.sources]
            self._node_outputs[dt, seed] = np.hstack([np.zeros((steps, 0)), *outputs])
        inputs = self._node_outputs[dt, seed].copy()
        slider_rng = np.random.default_rng([seed, _SLIDER_STREAM])
        hertz = max(_SLIDER_CYCLES / self.duration, _SLIDER_HERTZ)
        for unit, amplitude in self._sliders.items():
            signal = np.column_stack(
                [noise(steps, dt, 0, hertz, slider_rng) for _ in range(unit.size_out)]
            )
            peak = np.linalg.norm(signal, axis=1).max()
            inputs[:, graph.host_columns[unit] - graph.n_features] = (
                slider_scale * amplitude * signal / peak
            )
        return inputs

    def surrogate(self, dt: float, rng: np.random.Generator) -> Array:
        """Return inputs like the task's: stretched and scaled, since nodes may ignore a seed."""
        inputs = self.inputs(dt, _SURROGATE_SEED)
        steps = np.arange(len(inputs))
        stretch = varied(rng)
        columns = [varied(rng) * np.interp(stretch * steps, steps, column) for column in inputs.T]
        return np.array(columns).reshape(-1, len(inputs)).T

    def scored(self, dt: float, seed: int) -> IdealRun:
        """Return the run that a chip is scored against."""
        if (dt, seed) not in self._runs:
            self._runs = {(dt, seed): self.run(self.inputs(dt, seed), dt)}
        return self._runs[dt, seed]

    def run(self, inputs: Array, dt: float, initial: Array | None = None) -> IdealRun:
        """Return what the model makes of its sources' values, by default from its own start."""
        last: list[Array] = []
        outputs = self.host.run(partial(self._perfect_chip, dt, initial, last), inputs, dt)
        return IdealRun(outputs, *last)

    def chip_inputs(self, inputs: Array, dt: float) -> Array:
        """Return what a perfect chip gets, for the sources' values."""
        return self.host.chip_inputs(partial(self._perfect_chip, dt, None, []), inputs, dt)

    def on_perfect_chip(self, inputs: Array, dt: float) -> Array:
        """Return what a perfect chip gives the host for these inputs of its own."""
        return self._perfect_chip(dt, None, [], inputs.astype(float))

    def at_edge(self, dt: float) -> tuple[Array, Array]:
        """Return what a perfect chip gives the host on the task, and the part that bypasses it."""
        run = self.scored(dt, 0)
        nothing = np.zeros((len(run.values), self.graph.n_features))
        return run.chip_outputs, self._reference.outputs(run.chip_inputs, nothing, dt)

    def _perfect_chip(
        self, dt: float, initial: Array | None, last: list[Array], inputs: Array
    ) -> Array:
        initial = self.initial if initial is None else initial
        offsets = None
        if initial.any():  # The start is a charge on each value's own synapse.
            times = dt * np.arange(len(inputs))[:, None]
            offsets = initial * np.exp(-times / np.nan_to_num(self.synapses.taus, nan=1))
        values, features = self._reference.run(inputs, dt, offsets)
        last[:] = values, inputs, self._reference.outputs(inputs, features, dt)
        return last[-1]

    def _lengths(self, values: Array) -> Array:
        """Return (steps, ensembles), in radii."""
        starts = [rows[0] for rows in self.graph.rows.values()]
        scaled = (values / self._radii)[:, : self.graph.n_dimensions]
        return np.sqrt(np.add.reduceat(scaled**2, starts, axis=1))

    @cached_property
    def _saturates(self) -> Array:
        """(ensembles,) False for those that are exact, or whose tuning shapes their output."""
        shaped = {tap.ensemble for tap in self.graph.taps if tap.decode.is_shaped}
        return np.array([not unit.is_exact and unit not in shaped for unit in self.graph.ensembles])

    def _peaks(self, seed: int, slider_scale: float) -> Array:
        values = self.run(self._inputs(self.step, seed, slider_scale), self.step).values
        return np.where(self._saturates, self._lengths(values).max(0), 0)

    def _set_sliders(self) -> None:
        """A node that is constantly zero is there to be moved in Nengo GUI."""
        graph = self.graph
        gain = abs(summed(list(graph.value_flow.values()))).tocsc() if graph.value_flow else None
        amplitudes = {}
        for unit in graph.sources:
            if (
                unit in graph.topology.incoming
                and isinstance(unit.output, np.ndarray)
                and not unit.output.any()
            ):
                reach = (
                    np.zeros(graph.n_values)
                    if gain is None
                    else gain[:, graph.host_columns[unit]].toarray().max(1)
                )
                reach = reach / self._radii
                if not reach[graph.n_dimensions :].any():  # A gate's slider is left open.
                    amplitudes[unit] = _SLIDER_RADIUS / (reach.max() or 1)
        if not amplitudes:
            return
        self._sliders = amplitudes
        self.notes.append(
            "a node that is constantly zero is taken for a slider, "
            "and the task moves it with a test "
            f"signal within the radius: {names_of(unit.origin for unit in amplitudes)}."
        )

    def _scale_within_radius(self, seed: int) -> float:
        """Return the factor on the sliders. Each seed's signal has another integral."""
        # Ensembles that reach their radius without the sliders cannot be kept within it.
        watched = self._peaks(seed, 0) < _SLIDER_LIMIT
        scale, peak = 1.0, self._peaks(seed, 1)[watched].max(initial=0)
        for _ in range(6):
            if peak <= _SLIDER_LIMIT:
                break
            smaller = self._peaks(seed, scale * _SLIDER_RADIUS / peak)[watched].max(initial=0)
            if smaller > 0.98 * peak:  # It is not the sliders that take it there.
                break
            scale, peak = scale * _SLIDER_RADIUS / peak, smaller
        return scale

    def _set_start(self) -> None:
        """Nudge a model that noise would start, or would lead elsewhere."""
        graph = self.graph
        direction = np.zeros(graph.n_values)
        rng = np.random.default_rng(0)
        for unit, rows in graph.rows.items():
            if unit in graph.topology.looped:
                direction[rows] = rng.choice([-1, 1], len(rows)) * rng.uniform(0.5, 1, len(rows))
                direction[rows] /= np.linalg.norm(direction[rows])
        direction *= self._radii * np.isfinite(self.synapses.taus)
        if not direction.any():
            return
        plain = self.scored(self.step, 0).values
        nudged = self.run(self.inputs(self.step, 0), self.step, _TEST_NUDGE * direction).values
        late = slice(3 * len(plain) // 4, None)
        growth = np.sqrt((self._lengths(nudged - plain)[late] ** 2).mean(0)).max() / _TEST_NUDGE
        never_starts = self._lengths(plain).max() < _TEST_NUDGE and growth > _STARTING_GROWTH
        if growth > _SENSITIVE_GROWTH or never_starts:
            self.initial = _NUDGE * direction
            self.horizon = min(_HORIZON, self.duration / 4)
            self._runs = {}

    def _find_period(self) -> float | None:
        """A limit cycle goes on under steady inputs, and is the same after another start."""
        inputs, plain = self.inputs(self.step, 0), self.scored(self.step, 0).values
        late = slice(len(inputs) // 2, None)
        if np.ptp(inputs[late], axis=0).any() or not (steps := period_of(plain[late])):
            return None
        other = self.run(_OTHER_INPUTS * inputs, self.step, _OTHER_NUDGE * self.initial).values
        return steps * self.step if is_same_cycle(plain[late], other[late], steps) else None

    def _note_scoring(self) -> None:
        if self.horizon:
            how = (
                ""
                if self.period
                else ", and scored by short runs and by the statistics of a long one"
            )
            self.notes.append(
                "spike noise starts or steers this model, so no two runs of it agree. "
                f"It is nudged at the start{how}."
            )
        if self.period:
            self.notes.append(
                f"the model ends on a limit cycle of {in_hertz(1 / self.period)}, whose phase "
                "nothing holds. So it is scored two periods at a time, each from its own phase."
            )

    def _allow_for_overdrive(self) -> None:
        lengths = self._lengths(self.scored(self.step, 0).values)
        is_overdriven = self._saturates & ((lengths > _OVERDRIVEN).mean(0) > _OVERDRIVEN_SHARE)
        peaks = lengths.max(0)
        worst_first = [i for i in np.argsort(-peaks, kind="stable") if is_overdriven[i]]
        if worst_first:
            self.notes.append(
                f"overdriven, by up to {peaks[worst_first[0]]:.2g} times the radius: "
                f"{names_of(self.graph.ensembles[i].origin for i in worst_first)}. "
                "Neurons saturate there, and so does the reference; give a larger radius."
            )
            overdriven = (self.graph.ensembles[i] for i in worst_first)
            self.graph.mark_overdriven(
                {unit for unit in overdriven if unit.size_in <= _FEW_DIMENSIONS}
            )
            self.features = Features(self.graph)
            self._reference = Reference(self.graph, self.host, self.features)
            self._runs = {}

    def _find_ranges(self) -> Array:
        graph = self.graph
        values = self.surrogate_run.values
        ranges = self._radii.copy()
        for (unit, rows), peak in zip(graph.rows.items(), self._lengths(values).max(0)):
            if not isinstance(unit.origin, nengo.Ensemble):  # It was added, and has no radius.
                ranges[rows] = _RANGE_MARGIN * peak or 1.0
            elif peak > _OVERDRIVEN:
                ranges[rows] *= min(_RANGE_MARGIN * peak, np.inf if unit.is_exact else _MAX_RANGE)
        for row, gate in enumerate(graph.gates, graph.n_dimensions):
            at_full_input = min(
                sum(abs(matrix).max() for matrix in gate.flow.values()), _MAX_GATE_RANGE
            )
            ranges[row] = _RANGE_MARGIN * max(np.abs(values[:, row]).max(), at_full_input)
        return ranges
