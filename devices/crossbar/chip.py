"""The `crossbar` device: the emulated chip behind the crossbar contract."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError
from calib.base.options import bind_options
from devices.analog.knobs import Registers, with_higher_thresholds
from devices.analog.soma_runs import SomaRuns, draw_noise, fresh_state
from devices.contract import CrossbarInfo, Spikes
from devices.crossbar import kernel
from devices.crossbar.options import Options, with_preset
from devices.crossbar.truth import draw_truth
from devices.crossbar_arguments import check_connections, check_input_spikes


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
        self._connections: tuple[Array, ...] | None = None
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
        weights = check_connections(self.info, weights)
        places = np.unravel_index(np.flatnonzero(weights), weights.shape)
        by_source = np.argsort(places[2], kind="stable")
        receptors, targets, sources = (index[by_source] for index in places)
        factors = self.truth.connection_factors(receptors, targets, sources)
        sizes = weights[receptors, targets, sources] * factors
        starts = np.searchsorted(sources, np.arange(weights.shape[2] + 1))
        self._connections = (
            starts,
            (receptors * self.info.n_neurons + targets).astype(np.uint32),
            sizes,
        )

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play input spikes from rest and return every spike."""
        if self._connections is None:
            raise DeviceError("no weights are connected: call connect first, and not after close.")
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
        starts, targets, sizes = self._connections
        jumps = sizes * (self.truth.gains.ravel() * shares / options.dt)[targets]
        fanout = kernel.Fanout(starts, targets, jumps.astype(np.float32))
        somas = SomaRuns(self.truth.somas, options.dt, options.soma_noise)
        state = fresh_state(np.zeros((0, n), np.float32), n, rng)
        noise_table = somas.noise_table(n, rng)
        buffer = np.empty((2, 64 * n + 2**18), np.int32)

        def run(fanout: kernel.Fanout, inputs: Spikes, steps: int) -> list[Array]:
            noise = draw_noise(noise_table, steps, rng)
            events = inputs.steps, inputs.neurons + n
            pieces, step = [], 0
            while step < steps:
                step, count = kernel.advance(
                    step, *events, fanout, synapses, somas.parameters, noise, state, buffer
                )
                pieces.append(buffer[:, :count].copy())
            return pieces

        # At rest, neurons with a low threshold are already firing, out of step.
        silence = Spikes(inputs.steps[:0], inputs.neurons[:0])
        run(fanout._replace(starts=np.zeros_like(starts)), silence, somas.warm_up_steps)
        return Spikes(*np.concatenate(run(fanout, inputs, int(steps)), axis=1))

    def close(self) -> None:
        """Forget the weights."""
        self._connections = None
