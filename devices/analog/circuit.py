"""One run of the chip: lays its parameters out for the kernel and collects what comes back."""

import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.base.arrays import Array
from devices.analog import kernel
from devices.analog.options import Options
from devices.analog.somas import TrueSomas
from devices.analog.synapses import TrueSynapses, pole_steps, pulse_taps
from devices.contract import Spikes, Weights

_STATE_ROWS = {"current": 3, "voltage": 4}
_NOISE_TABLE = 2**16
# Neurons that do not talk to each other run in blocks small enough to stay in the cache, side by
# side.
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Truth:
    """The chip's true parameters, for tests and benchmarks to score against."""

    synapses: TrueSynapses
    somas: TrueSomas
    faulty: Array


def _single(values: object) -> Array:
    return np.ascontiguousarray(values, dtype=np.float32)


class Circuit:
    """The stepping rules of one chip."""

    def __init__(self, options: Options, truth: Truth, offsets: Array) -> None:
        dt, model = options.dt, truth.somas.model
        self._dt, self._rng = dt, np.random.default_rng(options.noise_seed)
        top = 2 ** (options.adc_bits - 1)
        self._offsets, self._adc = (
            _single(offsets),
            _single([options.noise, options.adc_range / top, top]),
        )
        self._delay, taps = pulse_taps(truth.synapses, dt)
        self._taps = _single(np.pad(taps * truth.synapses.gain, ((0, (1 - len(taps)) % 3), (0, 0))))
        self._poles = _single(pole_steps(truth.synapses, dt))
        self._somas = _single([truth.somas.gain, truth.somas.bias])
        self._limits = _single([options.drive_limit or 1e30, options.saturation or 0])
        self._constants = _single(
            [
                dt / model.tau,
                model.refractory / dt,
                model.curvature,
                np.exp(-dt / model.adaptation_tau),
                model.adaptation / model.adaptation_tau,
            ]
        )
        # White noise in J that would move a free membrane by `soma_noise` of its threshold.
        self._noise_size = options.soma_noise * np.sqrt(2 * model.tau / dt)
        self._rest_steps = round((4 * model.adaptation_tau if model.adaptation else 0.03) / dt)

    def run(self, weights: Weights, inputs: Array) -> Spikes:
        """Return the spikes of all neurons, each neuron's in time order."""

        def fire(block: Array, rng: np.random.Generator) -> list[Array]:
            no_rows, first = np.empty((0, 0), np.float32), np.array([[0], [block[0]]], np.int32)
            played = self._play(weights, inputs, block, block[:0], "voltage", 1, no_rows, rng)
            return [piece + first for piece in played]

        pieces = itertools.chain(*self._in_blocks(fire, len(weights.mixing), weights))
        return Spikes(*np.concatenate([np.empty((2, 0), np.int32), *pieces], axis=1))

    def trace(
        self, weights: Weights, inputs: Array, signal: str, neurons: Array, every: int
    ) -> Array:
        """Return the signal as the ADC reads it, (rows, neurons)."""
        result = np.empty((-(-len(inputs) // every), len(neurons)), np.float32)

        def read(columns: Array, rng: np.random.Generator) -> None:
            rows, chosen = np.empty((len(result), len(columns)), np.float32), neurons[columns]
            closed = weights.decoders.any()
            block, traced = (
                (np.arange(len(weights.mixing)), chosen)
                if closed
                else (chosen, columns - columns[0])
            )
            for _ in self._play(weights, inputs, block, traced, signal, every, rows, rng):
                pass
            noise = np.empty((max(2**15 // len(columns), 1), len(columns)), np.float32)
            for start in range(0, len(rows), len(noise)):
                rng.standard_normal(out=noise, dtype=np.float32)
                kernel.digitise(
                    rows[start : start + len(noise)], noise, self._offsets[chosen], self._adc
                )
            result[:, columns[0] : columns[-1] + 1] = rows

        self._in_blocks(read, len(neurons), weights)
        return result

    def _in_blocks(
        self, work: Callable[[Array, np.random.Generator], Any], count: int, weights: Weights
    ) -> list:
        """Each block has its own stream of noise, so the result does not depend on the threads."""
        blocks = np.array_split(
            np.arange(count), 1 if weights.decoders.any() else -(-count // _BLOCK)
        )
        streams = self._rng.spawn(len(blocks))
        if len(blocks) == 1:
            return [work(blocks[0], streams[0])]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(work, blocks, streams))

    def _play(
        self,
        weights: Weights,
        inputs: Array,
        block: Array,
        traced: Array,
        signal: str,
        every: int,
        rows: Array,
        rng: np.random.Generator,
    ) -> Iterator[Array]:
        """Step the neurons in `block`, filling `rows` and yielding (2, count) spikes."""
        n = len(block)
        closed = bool(weights.decoders.any())
        spiking = closed or signal == "voltage"
        taps, poles = _single(self._taps[:, block]), _single(self._poles[:, block])
        somas = _single(self._somas[:, block if spiking else block[:0]])
        history, state = np.zeros_like(taps), np.zeros((8, n), np.float32)
        state[_STATE_ROWS["voltage"]] = rng.random(n)
        # Drawing a normal number for each neuron and step would cost more than all the rest, so
        # each step reads a random stretch of one table.
        noise = rng.standard_normal(_NOISE_TABLE + n)
        noise = _single((noise - noise.mean()) * self._noise_size)
        buffer = np.empty((2, 64 * n + 2**18), np.int32)

        def play(inputs: Array, decoders: Array, mixing: Array, traced: Array) -> Iterator[Array]:
            spare = -len(mixing) % 4
            channels = _single(np.pad(inputs, ((self._delay, 1), (0, spare))))
            decoders, mixing = _single(decoders), _single(np.pad(mixing, ((0, spare), (0, 0))))
            offsets = rng.integers(_NOISE_TABLE, size=len(inputs))
            step = 0
            while step < len(inputs):
                step, count = kernel.advance(
                    *(step, channels, self._delay, decoders, mixing),
                    *(self._limits, taps, history, poles, somas, self._constants),
                    *(noise, offsets, state, buffer, traced, _STATE_ROWS[signal], every, rows),
                )
                yield buffer[:, :count]

        if spiking:  # At rest, neurons with a low threshold are already firing, out of step.
            nothing = np.empty((n, 0))
            for _ in play(np.empty((self._rest_steps, 0)), nothing, nothing.T, traced[:0]):
                pass
        decoders = weights.decoders.T / self._dt if closed else np.empty((n, 0))
        yield from play(inputs, decoders, weights.mixing[block].T, traced)
