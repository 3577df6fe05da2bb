"""The `crossbar` device: the emulated chip behind the crossbar contract."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.options import bind_options
from devices.analog.knobs import Registers, with_higher_thresholds
from devices.analog.soma_runs import SomaRuns, draw_noise, fresh_state
from devices.connection_table import play_in_turn
from devices.contract import Run, Spikes
from devices.crossbar import kernel
from devices.crossbar.events import (
    SILENCE,
    Delays,
    Fanout,
    by_source,
    collect_spikes,
    require_connected,
)
from devices.crossbar.options import Options, with_preset
from devices.crossbar.truth import draw_truth
from devices.crossbar_arguments import check_connections, check_input_spikes
from devices.data_sheets import CrossbarInfo

# The time constant in which a source recovers from short-term depression, in seconds.
_RECOVERY = 0.1


class CrossbarChip:
    """An emulated crossbar with whole-number weights, mismatched receptors, and spikes as input."""

    __signature__ = inspect.signature(Options)

    def __init__(self, **given: Any) -> None:
        options = self.options = with_preset(bind_options('device "crossbar"', Options, given))
        self.truth = self._untrimmed = draw_truth(options)
        self._registers = Registers(
            [receptor.name for receptor in options.data_sheet_receptors],
            options.neurons,
            options.knobs * options.knob_bits,
            options.knob_group,
            np.random.default_rng([options.seed, 1]),
        )
        self._rng = np.random.default_rng(options.noise_seed)
        self._connections: Fanout | None = None
        family = "crossbar" if options.preset == "default" else options.preset
        top_rate = options.max_input_rate
        self.info = CrossbarInfo(
            board_id=options.board_id or f"{family}-{options.seed}",
            n_neurons=options.neurons,
            dt=options.dt * options.time_scale,
            receptors=options.data_sheet_receptors,
            n_inputs=options.inputs,
            fan_in=options.fan_in,
            max_input_rate=None if top_rate is None else top_rate / options.time_scale,
            temperature=options.temperature,
            max_steps=options.max_steps,
            knobs=self._registers.knobs,
            fan_out=options.fan_out,
        )

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Set the codes of some knobs."""
        turned, truth = self._registers.set(settings), self._untrimmed
        somas = with_higher_thresholds(truth.somas, turned.thresholds)
        self.truth = replace(
            truth, taus=truth.taus * turned.taus, gains=truth.gains * turned.gains, somas=somas
        )

    def connect(self, weights: Array) -> None:
        """Program the weights, if they keep to the chip's limits."""
        table = check_connections(self.info, weights)
        factors = self.truth.connection_factors(table.receptors, table.targets, table.sources)
        options, n = self.options, self.info.n_neurons
        jumps = table.weights * factors * np.where(table.sources < n, options.recurrent_gain, 1)
        if options.crosstalk:
            table = table.joined(table._replace(targets=(table.targets + 1) % n))
            jumps = np.append(jumps, options.crosstalk * jumps)
        self._connections = by_source(self.info, table, jumps)

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play input spikes from rest and return every spike."""
        connections = require_connected(self._connections)
        inputs = check_input_spikes(self.info, inputs, steps)
        options, n, rng = self.options, self.info.n_neurons, self._rng
        shares = -np.expm1(-options.dt / self.truth.taus).ravel()
        directions = np.array([receptor.direction for receptor in self.info.receptors], np.float32)
        synapses = kernel.Synapses(
            np.zeros(len(shares), np.float32),
            shares.astype(np.float32),
            directions,
            np.float32(options.compression),
        )
        fanout = connections.scaled(self.truth.gains.ravel() * shares / options.dt)
        somas = SomaRuns(self.truth.somas, options.dt, options.soma_noise)
        state = fresh_state(np.zeros((0, n), np.float32), n, rng)
        noise_table = somas.noise_table(n, rng)
        delays = Delays.of(options.delay, options.neuron_delay, options.dt)

        def run(fanout: Fanout, inputs: Spikes, steps: int) -> Spikes:
            used, last_spikes = np.zeros((2, len(fanout.starts)))
            depression = kernel.Depression(
                options.depression, _RECOVERY / options.dt, used, last_spikes
            )
            noise = draw_noise(noise_table, steps, rng)
            chip = fanout, synapses, depression, somas.parameters, noise, state
            return collect_spikes(kernel.advance, chip, n, inputs, steps, delays)

        # At rest, neurons with a low threshold are already firing, out of step.
        run(fanout.cut(), SILENCE, somas.warm_up_steps)
        return run(fanout, inputs, int(steps))

    def play_many(self, runs: Sequence[Run]) -> list[Spikes]:
        """Play several runs in one call, as a remote board's driver would."""
        return play_in_turn(self, runs)

    def close(self) -> None:
        """Forget the weights."""
        self._connections = None
