"""The `dynapse` device: an emulated DYNAP-SE behind the crossbar contract."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.options import bind_options
from devices.analog.soma_runs import draw_noise, noise_table
from devices.contract import Spikes
from devices.crossbar.events import (
    SILENCE,
    Delays,
    Fanout,
    by_source,
    collect_spikes,
    require_connected,
)
from devices.crossbar_arguments import check_input_spikes, check_slots
from devices.data_sheets import CrossbarInfo, Receptor
from devices.dynapse import circuits, kernel
from devices.dynapse.circuits import DT, KINDS
from devices.dynapse.options import RECEPTORS, Options

# Neurons that a constant input makes fire get this long to adapt before a run.
_WARM_UP = 3 * circuits.ADAPTATION_TAU


class DynapSEChip:
    """An emulated DYNAP-SE: one-bit slots, differential-pair integrators and shared biases."""

    __signature__ = inspect.signature(Options)

    def __init__(self, **given: Any) -> None:
        options = self.options = Options(**bind_options('device "dynapse"', Options, given))
        self.truth = circuits.draw_truth(options)
        self._biases = circuits.make_biases(options)
        self._rng = np.random.default_rng(options.noise_seed)
        self._connections: Fanout | None = None
        self.info = CrossbarInfo(
            board_id=options.board_id or f"dynapse-{options.seed}",
            n_neurons=options.neurons,
            dt=DT,
            receptors=tuple(
                Receptor(name, KINDS[name].sign, options.levels, circuits.opened_tau(options, name))
                for name in RECEPTORS[options.receptors]
            ),
            n_inputs=options.inputs,
            temperature=options.temperature,
            knobs=self._biases.knobs,
            n_slots=options.slots,
            max_input_spikes=options.max_input_spikes,
            time_scale=1.0,
        )

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Set the codes of some knobs."""
        self._biases.set(settings)

    def connect_slots(self, receptors: Array, sources: Array, weights: Array) -> None:
        """Program each neuron's slots."""
        table = check_slots(self.info, receptors, sources, weights)
        worth = table.weights * self.truth.slots[table.targets, table.slots]
        self._connections = by_source(self.info, table, worth)

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play input spikes from rest and return every spike."""
        connections = require_connected(self._connections)
        inputs = check_input_spikes(self.info, inputs, steps)
        options, n, rng = self.options, self.options.neurons, self._rng
        synapses, jumps = circuits.synapse_circuits(options, self.truth, self._biases)
        somas = circuits.soma_circuits(self.truth, self._biases)
        state = kernel.State(*np.zeros((2, len(jumps)), np.float32), *np.zeros((6, n), np.float32))
        is_driven = somas.constant.max() > 0.3 * circuits.RHEOBASE
        state.membrane[:] = kernel.DARK_CURRENT + is_driven * rng.random(n) * somas.thresholds
        table = noise_table(n, options.soma_noise * np.sqrt(2 * circuits.SOMA_TAU / DT), rng)
        delays = Delays.of(options.delay, options.neuron_delay, DT)

        def run(fanout: Fanout, inputs: Spikes, steps: int) -> Spikes:
            chip = fanout, synapses, somas, draw_noise(table, steps, rng), state
            return collect_spikes(kernel.advance, chip, n, inputs, steps, delays)

        fanout = connections.scaled(jumps)
        run(fanout.cut(), SILENCE, round(_WARM_UP / DT) * is_driven)
        return run(fanout, inputs, int(steps))

    def close(self) -> None:
        """Forget the weights."""
        self._connections = None
