"""One run of the chip: lays its parameters out for the kernel and collects what comes back."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array, batches, ceil_divide
from calib.base.threads import map_in_threads
from devices.analog import kernel
from devices.analog.options import Options
from devices.analog.soma_runs import SomaRuns, draw_noise, fresh_state
from devices.analog.somas import TrueSomas
from devices.analog.synapses import TrueSynapses, pole_steps, pulse_taps
from devices.contract import Spikes, Weights

# With no feedback, neurons run side by side in blocks that stay in the processor's cache.
_BLOCK_NEURONS = 512
# Readout noise is drawn in pieces of this many samples, for the same reason.
_NOISE_BATCH = 2**15
_NO_LIMIT = 1e30

# An entry of a sparse mixing matrix costs about as much as this many of a dense one.
_SPARSE_COST = 6


@dataclass(frozen=True, eq=False)
class Truth:
    """The chip's true parameters, for tests and benchmarks to score against."""

    synapses: TrueSynapses
    somas: TrueSomas
    faulty: Array


def _float32(values: object) -> Array:
    return np.ascontiguousarray(values, dtype=np.float32)


class _Trace(NamedTuple):
    """What to trace: `columns` index the simulated neurons, and `rows` is filled."""

    signal: str
    columns: Array
    every: int
    rows: Array


_NO_TRACE = _Trace("voltage", np.empty(0, np.int64), 1, np.empty((0, 0), np.float32))


class Circuit:
    """The stepping rules of one chip."""

    def __init__(
        self, options: Options, truth: Truth, offsets: Array, rng: np.random.Generator
    ) -> None:
        dt = self._dt = options.dt
        self._rng = rng
        self._offsets = _float32(offsets)
        half_range = 2 ** (options.adc_bits - 1)
        self._adc = kernel.Adc(
            noise=np.float32(options.noise),
            step=np.float32(options.adc_range / half_range),
            half_range=np.float32(half_range),
        )
        self._delay, taps = pulse_taps(truth.synapses, dt)
        padding = (1 - len(taps)) % kernel.TAPS_PER_PASS
        self._synapses = kernel.SynapseParameters(
            taps=_float32(np.pad(taps * truth.synapses.gain, ((0, padding), (0, 0)))),
            poles=_float32(pole_steps(truth.synapses, dt)),
            drive_limit=np.float32(options.drive_limit or _NO_LIMIT),
            saturation=np.float32(options.saturation or 0),
        )
        self._somas = SomaRuns(truth.somas, dt, options.soma_noise)

    def run(self, weights: Weights, inputs: Array) -> Spikes:
        """Return the spikes of all neurons, each neuron's in time order."""

        def run_block(block: Array, rng: np.random.Generator) -> list[Array]:
            to_chip_numbers = np.array([[0], [block[0]]], np.int32)
            pieces = self._simulate(weights, inputs, block, _NO_TRACE, rng)
            return [piece + to_chip_numbers for piece in pieces]

        pieces = itertools.chain(*self._in_blocks(run_block, len(weights.mixing), weights))
        return Spikes(*np.concatenate([np.empty((2, 0), np.int32), *pieces], axis=1))

    def trace(
        self, weights: Weights, inputs: Array, signal: str, neurons: Array, every: int
    ) -> Array:
        """Return the signal as the ADC reads it, (rows, neurons)."""
        result = np.empty((ceil_divide(len(inputs), every), len(neurons)), np.float32)

        def trace_block(columns: Array, rng: np.random.Generator) -> None:
            chosen = neurons[columns]
            rows = np.empty((len(result), len(columns)), np.float32)
            if weights.decoders.any():  # With feedback, all neurons must run.
                block = np.arange(len(weights.mixing))
                trace = _Trace(signal, chosen, every, rows)
            else:
                block = chosen
                trace = _Trace(signal, np.arange(len(chosen)), every, rows)
            for _ in self._simulate(weights, inputs, block, trace, rng):
                pass
            self._digitise(rows, chosen, rng)
            result[:, columns[0] : columns[-1] + 1] = rows

        self._in_blocks(trace_block, len(neurons), weights)
        return result

    def _digitise(self, rows: Array, neurons: Array, rng: np.random.Generator) -> None:
        noise = np.empty((max(_NOISE_BATCH // len(neurons), 1), len(neurons)), np.float32)
        for batch in batches(rows, len(noise)):
            rng.standard_normal(out=noise, dtype=np.float32)
            kernel.digitise(batch, noise, self._offsets[neurons], self._adc)

    def _in_blocks(
        self, work: Callable[[Array, np.random.Generator], Any], count: int, weights: Weights
    ) -> list:
        """Each block has its own stream of noise, so the result does not depend on the threads."""
        n_blocks = 1 if weights.decoders.any() else ceil_divide(count, _BLOCK_NEURONS)
        blocks = np.array_split(np.arange(count), n_blocks)
        streams = self._rng.spawn(n_blocks)
        return map_in_threads(lambda pair: work(*pair), list(zip(blocks, streams)))

    def _simulate(
        self, weights: Weights, inputs: Array, block: Array, trace: _Trace, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Step the neurons in `block`, filling the trace and yielding (2, count) spikes."""
        n = len(block)
        has_feedback = bool(weights.decoders.any())
        needs_somas = has_feedback or trace.signal == "voltage"
        synapses = self._synapses._replace(
            taps=_float32(self._synapses.taps[:, block]),
            poles=_float32(self._synapses.poles[:, block]),
        )
        spiking = block if needs_somas else block[:0]
        somas = self._somas.parameters
        somas = somas._replace(gain=somas.gain[spiking], bias=somas.bias[spiking])
        state = fresh_state(np.zeros_like(synapses.taps), n, rng)
        noise_table = self._somas.noise_table(n, rng)
        spikes = np.empty((2, 64 * n + 2**18), np.int32)

        def play(wiring: kernel.Wiring, n_steps: int, trace: _Trace) -> Iterator[Array]:
            noise = draw_noise(noise_table, n_steps, rng)
            signal = getattr(state, trace.signal)
            recorder = kernel.Recorder(spikes, signal, trace.columns, trace.every, trace.rows)
            step = 0
            while step < n_steps:
                step, count = kernel.advance(step, wiring, synapses, somas, noise, state, recorder)
                yield spikes[:, :count]

        unconnected = np.empty((n, 0))
        if needs_somas:  # At rest, neurons with a low threshold are already firing, out of step.
            idle = self._wiring(np.empty((self._somas.warm_up_steps, 0)), unconnected, unconnected)
            for _ in play(idle, self._somas.warm_up_steps, _NO_TRACE):
                pass
        decoders = weights.decoders.T / self._dt if has_feedback else unconnected
        yield from play(self._wiring(inputs, decoders, weights.mixing[block]), len(inputs), trace)

    def _wiring(self, inputs: Array, decoders: Array, mixing: Array) -> kernel.Wiring:
        """Return the kernel's form of inputs (steps, m), and of decoders and mixing (n, m)."""
        padding = -mixing.shape[1] % kernel.CHANNELS_PER_PASS
        is_sparse = _SPARSE_COST * np.count_nonzero(mixing) < mixing.size
        channels, neurons = np.nonzero(mixing.T if is_sparse else mixing[:0])
        dense = mixing[:, :0] if is_sparse else np.pad(mixing, ((0, 0), (0, padding)))
        return kernel.Wiring(
            channels=_float32(np.pad(inputs, ((self._delay, 1), (0, padding)))),
            delay=self._delay,
            decoders=_float32(decoders),
            mixing=_float32(dense.T),
            entries=_float32(mixing[neurons, channels]),
            places=np.array([neurons, channels], np.uint32),
        )
