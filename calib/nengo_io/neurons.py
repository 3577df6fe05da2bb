"""A Nengo neuron type that fires as a board's neurons were measured to."""

from typing import Any

import nengo
import numpy as np

from calib.base.arrays import Array
from calib.model.dynamics import (
    MAX_CURRENT,
    N_MEMORIES,
    N_TERMS,
    MemoryTaus,
    add_response,
    advance_memory,
    memory_shares,
)
from calib.model.tuning import Tuning

# A current in a loop carries spike noise, so its slope and curvature come from a tracking filter.
# That has three poles at this many times the top of the measured band.
_TRACKING_BANDS = 3.0


class MeasuredNeurons(nengo.neurons.NeuronType):
    """Neurons that fire regularly, at the rates of measured tuning curves."""

    state = {"phase": nengo.dists.Uniform(0, 1)}  # noqa: RUF012
    spiking = True
    curves = nengo.params.NdarrayParam("curves", shape=("*", "*"))
    span = nengo.params.NdarrayParam("span", shape=("*",))

    def __init__(self, curves: Array, span: Array, initial_state: Any = None) -> None:
        super().__init__(initial_state)
        self.curves = curves
        self.span = span

    # Nengo's optimizer merges the ensembles of equal neuron types, but these hold a curve for each
    # neuron of one ensemble.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def rates(self, x: Array, gain: Array, bias: Array) -> Array:
        """Return the steady rates, in Hz."""
        return self._at(self.current(x, gain, bias))

    def _at(self, drives: Array) -> Array:
        return Tuning(self.curves, self.span, self.span, self.span).at(drives)

    def max_rates_intercepts(self, gain: Array, bias: Array) -> tuple[Array, Array]:
        """Return each curve's highest rate, and where it starts to fire."""
        onset = np.argmax(self.curves > 0, 1) / (self.curves.shape[1] - 1)
        return self.curves.max(1), self.span * (2 * onset - 1)

    def step(self, dt: float, J: Array, output: Array, phase: Array) -> None:
        """Advance each neuron's phase by its rate, and fire as it comes round."""
        _fire(dt, self._at(J), output, phase)


_MOTION = ("current", "slope", "curvature")
_MEMORY = tuple(f"memory_{k}" for k in range(N_MEMORIES))


class DynamicNeurons(MeasuredNeurons):
    """The same, with the neurons' measured dynamic responses."""

    state = MeasuredNeurons.state | {name: nengo.dists.Choice([0]) for name in (*_MOTION, *_MEMORY)}
    weights = nengo.params.NdarrayParam("weights", shape=("*", "*", "*"), dtype=np.float32)
    ranges = nengo.params.NdarrayParam("ranges", shape=("*",))
    time_unit = nengo.params.NumberParam("time_unit")
    memory_taus = nengo.params.TupleParam("memory_taus", length=2)

    def __init__(
        self,
        curves: Array,
        span: Array,
        weights: Array,
        ranges: Array,
        time_unit: float,
        memory_taus: MemoryTaus,
        initial_state: Any = None,
    ) -> None:
        super().__init__(curves, span, initial_state)
        self.weights = weights
        self.ranges = ranges
        self.time_unit = time_unit
        self.memory_taus = memory_taus

    def step(self, dt: float, J: Array, output: Array, phase: Array, **history: Array) -> None:
        """Track how each current moves, and fire at the rate that this gives."""
        step = dt / self.time_unit
        motion = np.array([history[name] for name in _MOTION])
        memory = np.array([history[name] for name in _MEMORY], np.float32)
        _track(motion, np.clip(J / self.ranges, -MAX_CURRENT, MAX_CURRENT), step)
        rates = self._at(J).astype(np.float32)
        terms = np.empty((N_TERMS, len(J)), np.float32)
        shares = memory_shares(step, self.memory_taus)
        motion = motion.astype(np.float32)
        advance_memory(memory, motion[0], shares)
        add_response(self.weights, motion, memory, terms, rates)
        for name, values in zip((*_MOTION, *_MEMORY), (*motion, *memory)):
            history[name][:] = values
        _fire(dt, rates, output, phase)


def _track(motion: Array, currents: Array, step: float) -> None:
    """Advance a critically damped alpha-beta-gamma filter, which follows a parabola without lag."""
    motion[0] += step * motion[1] + step**2 / 2 * motion[2]
    motion[1] += step * motion[2]
    pole = np.exp(-_TRACKING_BANDS * step)
    gains = [1 - pole**3, 1.5 * (1 - pole) ** 2 * (1 + pole) / step, (1 - pole) ** 3 / step**2]
    motion += np.outer(gains, currents - motion[0])


def _fire(dt: float, rates: Array, output: Array, phase: Array) -> None:
    # A rate below zero is a neuron losing part of a spike, so it only winds the phase back.
    phase += dt * rates
    count = np.maximum(np.floor(phase), 0)
    output[:] = count / dt
    phase -= count
    np.maximum(phase, -1, out=phase)


def neurons_like(tuning: Tuning) -> MeasuredNeurons:
    """Return the neuron type for a board's tuning curves, with their dynamics if they have any."""
    dynamics = tuning.dynamics
    if dynamics is None:
        return MeasuredNeurons(tuning.rates, tuning.span)
    ranges = tuning.span * dynamics.coverage
    return DynamicNeurons(
        tuning.rates,
        tuning.span,
        dynamics.weights,
        ranges,
        dynamics.time_unit,
        dynamics.memory_taus,
    )
