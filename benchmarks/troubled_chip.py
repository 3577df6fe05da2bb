"""The emulators behind drivers with real boards' troubles, for benchmarks and tests."""

import os
import time
from dataclasses import dataclass, field, replace

import numpy as np

from devices import Spikes, Weights, open_device
from devices.crossbar import CrossbarChip


@dataclass(frozen=True)
class LossyReadout:
    """A readout that loses spikes. An option that is 0 loses none.

    Attributes
    ----------
    buffer, ring : the spikes that one run can return: the first of them, or the last
    bus : the spikes a step that it carries, in windows of ten steps
    drop : the share of spikes that are lost at random
    """

    buffer: int = 0
    ring: int = 0
    bus: float = 0.0
    drop: float = 0.0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def read(self, spikes: Spikes) -> Spikes:
        """Return the spikes that get through."""
        kept = self.rng.random(len(spikes.steps)) >= self.drop
        if self.bus:
            window = spikes.steps // 10
            kept &= self.rng.random(len(window)) < 10 * self.bus / np.bincount(window)[window]
        rows = np.flatnonzero(kept)
        if self.buffer or self.ring:
            rows = rows[np.argsort(spikes.steps[rows], kind="stable")]
            rows = rows[: self.buffer] if self.buffer else rows[-self.ring :]
        return Spikes(spikes.steps[rows], spikes.neurons[rows])


class TroubledCrossbar(CrossbarChip):
    """`crossbar` behind a `LossyReadout`, whose `bus` is given here in spikes a second."""

    __signature__ = None  # It takes more options than the emulator's signature names.

    def __init__(
        self, buffer: int = 0, bus: float = 0.0, drop: float = 0.0, **crossbar: object
    ) -> None:
        super().__init__(**({"noise_seed": 0, "board_id": "troubled"} | crossbar))
        self._readout = LossyReadout(buffer=buffer, bus=bus * self.options.dt, drop=drop)

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        return self._readout.read(super().play(inputs, steps))


class TroubledChip:
    """Each option turns one trouble on. Any others are passed to `analog`.

    Parameters
    ----------
    buffer, ring, bus, drop : as in `LossyReadout`, but `bus` is in spikes a second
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
        self._readout = LossyReadout(buffer, ring, bus * info.dt, drop)
        self._stamps, self._faster, self._wrap = stamps, faster, wrap
        self._hang, self._crash, self._fail = hang, crash, fail
        self._chatty, self._log = chatty, log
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
        fired = self._fires[spikes.neurons]
        spikes = self._readout.read(Spikes(spikes.steps[fired], spikes.neurons[fired]))
        steps = spikes.steps % (self._stamps or len(inputs))
        return Spikes(steps, self._positions[spikes.neurons])

    def trace(self, inputs: np.ndarray, signal: str, neurons: list, every: int = 1) -> np.ndarray:
        self.steps += len(inputs)
        rows = self._chip.trace(inputs, signal, self._order[np.asarray(neurons)], every)
        return (rows + self._wrap) % (2 * self._wrap) - self._wrap if self._wrap else rows

    def close(self) -> None:
        if self._log:
            open(self._log, "w").close()
