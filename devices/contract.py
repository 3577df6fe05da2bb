"""What a driver must provide. `docs/drivers.md` explains it with an example."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from devices.data_sheets import CrossbarInfo, DeviceInfo

MAX_CONFIGURATION_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Weights:
    """Factorized weights over m channels.

    Neuron i is driven at step t by ``mixing[i] @ (decoders @ spikes[t-1] / dt + inputs[t])``.

    Attributes
    ----------
    decoders : (m, n_neurons), per Hz
    mixing : (n_neurons, m)
    """

    decoders: Array
    mixing: Array

    def __post_init__(self) -> None:
        for name in ("decoders", "mixing"):
            values = np.asarray(getattr(self, name), dtype=float)
            if values.ndim != 2 or not np.isfinite(values).all():
                raise InputError(f"{name} must be a matrix of finite numbers.")
            object.__setattr__(self, name, values)
        if self.decoders.shape != self.mixing.shape[::-1]:
            raise InputError(
                f"decoders are {self.decoders.shape} and mixing is {self.mixing.shape}; "
                "they must be (m, n_neurons) and (n_neurons, m)."
            )


@dataclass(frozen=True, eq=False)
class Spikes:
    """One entry for each spike: the step in which it fell and the neuron that fired."""

    steps: Array
    neurons: Array


@dataclass(frozen=True, eq=False)
class Run:
    """One of the runs that a crossbar's `play_many` is given.

    Attributes
    ----------
    weights : the argument of `connect`. With slots, the three of `connect_slots`, stacked.
    inputs, steps : the arguments of `play`
    """

    weights: Array
    inputs: Spikes
    steps: int


@runtime_checkable
class Device(Protocol):
    """A chip, or an emulator of one.

    It may also have ``usage() -> dict``, which says what the deployed weights take. With knobs, it
    has ``set_knobs(settings)``, which takes an array of integer codes by each knob's name.
    If the codes do not fix its analog state, it has ``get_configuration() -> bytes``, and may have
    ``set_configuration(data)``.
    """

    info: DeviceInfo

    def deploy(self, weights: Weights) -> None:
        """Program the weights that later calls use."""

    def run(self, inputs: Array) -> Spikes:
        """Play `inputs`, (n_steps, m), from rest and return every spike."""

    def trace(
        self, inputs: Array, signal: str, neurons: Sequence[int] | Array, every: int = 1
    ) -> Array:
        """Play `inputs` from rest; return a row for steps 0, every... and a column a neuron."""

    def close(self) -> None:
        """Release the hardware."""


@runtime_checkable
class Crossbar(Protocol):
    """A chip with a matrix of whole-number weights, which takes spikes as its input.

    Like a `Device`, it may have `usage` and a configuration, and has `set_knobs` if it has knobs.
    With `n_slots`, it has ``connect_slots(receptors, sources, weights)`` in place of `connect`.
    Those are integers, each (n_neurons, n_slots), and a weight of 0 is an empty slot.
    Where a call is costly, it may have ``play_many(runs)``, which returns each `Run`'s `Spikes`.
    """

    info: CrossbarInfo

    def connect(self, weights: Array) -> None:
        """Program integers, (receptors, n_neurons, n_neurons + n_inputs).

        ``weights[r, i, j]`` is what a spike of source j adds to neuron i's synapse r. Sources are
        the neurons, and then the input lines. A neuron's spike acts in the next step.
        """

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play spikes on the lines that `inputs.neurons` numbers, from rest; return every spike."""

    def close(self) -> None:
        """Release the hardware."""
