"""The analog emulator behind a driver with real boards' troubles, for benchmarks and tests."""

import os
import time
from dataclasses import replace

import numpy as np

from devices import Spikes, Weights, open_device


class TroubledChip:
    """Each option turns one trouble on. Any others are passed to `analog`.

    Parameters
    ----------
    buffer, ring : the spikes that one run can return: the first of them, or the last
    bus : the spikes a second that the readout carries, in windows of ten steps
    drop : the share of spikes that are lost at random
    stamps : time stamps wrap round after so many steps
    faster : all times are divided by this
    shuffle : the seed of an order in which the neurons are listed, as `hardware_ids` says
    silent : the share of neurons that never fire
    wrap : the trace wraps round beyond this level
    hang, crash, fail : the run that never returns, that ends Python, and from which on all raise
    chatty : native code writes to file descriptor 1
    log : a file that is made when the device is closed
    """

    def __init__(
        self,
        buffer: int = 0,
        ring: int = 0,
        bus: float = 0.0,
        drop: float = 0.0,
        stamps: int = 0,
        faster: float = 1.0,
        shuffle: int = 0,
        silent: float = 0.0,
        wrap: float = 0.0,
        hang: int = 0,
        crash: int = 0,
        fail: int = 0,
        chatty: bool = False,
        log: str = "",
        **analog: object,
    ) -> None:
        options = {"neurons": 128, "noise_seed": 0, "board_id": "troubled"} | analog
        self._chip = open_device("analog" + "".join(f",{k}={v}" for k, v in options.items()))
        info = self._chip.info
        n = info.n_neurons
        self._buffer, self._ring, self._bus, self._drop = buffer, ring, bus, drop
        self._stamps, self._faster, self._wrap = stamps, faster, wrap
        self._hang, self._crash, self._fail = hang, crash, fail
        self._chatty, self._log = chatty, log
        self._rng = np.random.default_rng(0)
        # The emulator's neuron at each position, and the position of each of its neurons.
        self._order = np.random.default_rng(shuffle).permutation(n) if shuffle else np.arange(n)
        self._positions = np.argsort(self._order)
        self._fires = np.arange(n) >= silent * n
        self.runs = self.steps = 0
        self.info = replace(
            info,
            dt=info.dt / faster,
            nominal_tau=info.nominal_tau / faster,
            hardware_ids=tuple(f"n{i}" for i in self._order),
        )

    def deploy(self, weights: Weights) -> None:
        if self._chatty:
            os.write(1, b"libchip: programmed\n")
        decoders = weights.decoders[:, self._positions] * self._faster * self._fires
        self._chip.deploy(Weights(decoders, weights.mixing[self._positions]))

    def run(self, inputs: np.ndarray) -> Spikes:
        self.runs += 1
        self.steps += len(inputs)
        if self.runs == self._hang:
            time.sleep(1e6)
        if self.runs == self._crash:
            os._exit(9)
        if 0 < self._fail <= self.runs:
            raise KeyError("the cable came out")
        spikes = self._chip.run(inputs)
        kept = self._fires[spikes.neurons] & (self._rng.random(len(spikes.steps)) >= self._drop)
        if self._bus:
            window = spikes.steps // 10
            room = self._bus * 10 * self.info.dt * self._faster
            kept &= self._rng.random(len(window)) < room / np.bincount(window)[window]
        rows = np.flatnonzero(kept)
        if self._buffer or self._ring:
            rows = rows[np.argsort(spikes.steps[rows], kind="stable")]
            rows = rows[: self._buffer] if self._buffer else rows[-self._ring :]
        steps = spikes.steps[rows] % (self._stamps or len(inputs))
        return Spikes(steps, self._positions[spikes.neurons[rows]])

    def trace(self, inputs: np.ndarray, signal: str, neurons: list, every: int = 1) -> np.ndarray:
        self.steps += len(inputs)
        rows = self._chip.trace(inputs, signal, self._order[np.asarray(neurons)], every)
        return (rows + self._wrap) % (2 * self._wrap) - self._wrap if self._wrap else rows

    def close(self) -> None:
        if self._log:
            open(self._log, "w").close()
