"""A board and its weights as a network for the stock Nengo simulator."""

from collections.abc import Callable
from typing import Any

import nengo
import numpy as np
from scipy.signal import lfilter

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.model.calibration import Calibration
from calib.nengo_io.neurons import neurons_like
from calib.nengo_io.synapse import HeterogeneousSynapse
from calib.solve.basis import loop_step
from calib.solve.factorized.solution import FactorizedSolution
from calib.systems.host_filters import FilterBank, FilterTerm


class _HostProcess(nengo.Process):
    """A bank of filters that answers within the step, as the host of a board does."""

    def __init__(self, bank: FilterBank) -> None:
        super().__init__(default_size_in=bank.size_in, default_size_out=bank.size_out)
        self._bank = bank

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def make_step(
        self, shape_in: tuple, shape_out: tuple, dt: float, rng: Any, state: Any
    ) -> Callable[..., Array]:
        terms = self._bank.terms
        size = self._bank.size_out
        filters = [term.sampled(dt) for term in terms]
        memory = [np.zeros((max(map(len, ratio)) - 1, size)) for ratio in filters]

        def step(t: float, signal: Array) -> Array:
            total = np.zeros(size)
            for i, (term, ratio) in enumerate(zip(terms, filters)):
                part, memory[i] = lfilter(
                    *ratio, (term.matrix @ signal)[None], axis=0, zi=memory[i]
                )
                total += part[0]
            return total

        return step


class _BoardSynapse(HeterogeneousSynapse):
    """Leaves out the half step that the simulator adds to a loop; the board has its own."""

    def _delay_steps(self, dt: float) -> Array:
        return super()._delay_steps(dt) - 0.5


def _filtered(bank: FilterBank | None, source: Any, label: str) -> Any:
    if bank is None or not bank.size_out:
        return source
    node = nengo.Node(_HostProcess(bank), size_in=bank.size_in, size_out=bank.size_out, label=label)
    nengo.Connection(source, node, synapse=None)
    return node


def build_twin(
    calibration: Calibration, solution: FactorizedSolution, label: str | None = None
) -> Any:
    """Return the network. It has `output`, `ensemble` and, if the system has inputs, `input`."""
    tuning, synapses = calibration.tuning, calibration.synapses
    system = solution.system
    if tuning is None or not np.array_equal(synapses.ids, solution.ids):
        raise InputError(
            "a twin needs the calibration of the weights' own neurons, with tuning curves."
        )
    n = len(synapses)
    q = system.n_inputs
    gain = np.ones(n)
    delay = np.where(synapses.order > 0, synapses.delay, 0) + loop_step(calibration) / 2
    if (correction := solution.correction) is not None and tuning.dynamics is None:
        # Refinement measured the real neurons' gain and lead, which static curves lack.
        gain = correction.gain[solution.layout.population]
        delay = delay - correction.lead[solution.layout.population]
    host_filters = system.host_filters
    matrices = solution.input_matrices
    with nengo.Network(label or f"twin of {solution.info.board_id}") as twin:
        neurons = neurons_like(tuning)
        twin.ensemble = nengo.Ensemble(
            n, 1, neuron_type=neurons, gain=np.ones(n), bias=np.zeros(n), label="somas"
        )
        channels = nengo.Node(size_in=matrices.shape[1], label="channels")
        decoded = nengo.Node(size_in=system.n_outputs, label="decoded")
        somas = twin.ensemble.neurons
        nengo.Connection(somas, channels, transform=solution.weights.decoders, synapse=None)
        nengo.Connection(somas, decoded, transform=solution.output_decoders, synapse=None)
        # The gain of each synapse is in its tuning curve.
        synapse = _BoardSynapse(np.maximum(synapses.time_constants, 0), gain, delay)
        nengo.Connection(channels, somas, transform=solution.weights.mixing, synapse=synapse)

        def feed(source: Any, columns: Array, label: str) -> None:
            """Add `columns[j]` times derivative j of `source` to the channels."""
            terms = tuple(
                FilterTerm(matrix, np.eye(j + 1)[j], np.ones(1)) for j, matrix in enumerate(columns)
            )
            bank = FilterBank(columns.shape[2], columns.shape[1], terms)
            nengo.Connection(_filtered(bank, source, label), channels, synapse=None)

        if q:
            twin.input = nengo.Node(
                size_in=host_filters.on_inputs.size_in if host_filters else q, label="input"
            )
            inputs = _filtered(
                host_filters.on_inputs if host_filters else None, twin.input, "input filters"
            )
            feed(inputs, matrices[:, :, :q], "input derivatives")
            nengo.Connection(inputs, decoded, transform=solution.feedthrough, synapse=None)
        if system.initial.any():  # The derivative of a step is the impulse that sets the state.
            start = np.pad(matrices[:, :, q:] @ system.initial[:, None], ((1, 0), (0, 0), (0, 0)))
            feed(nengo.Node([1.0], label="start"), start, "initial state")
        twin.output = _filtered(
            host_filters.on_outputs if host_filters else None, decoded, "output filters"
        )
    return twin
