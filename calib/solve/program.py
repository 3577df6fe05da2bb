"""Running the weights of either kind of chip on its model."""

from collections.abc import Sequence
from typing import Protocol

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.simulator import SpikeNoise, simulate
from devices.contract import DeviceInfo

# A simulation's step is at most this share of the fastest receptor's time constant, and so many
# radians of the system's motion.
_STEP_TAUS = 0.1
_STEP_RADIANS = 0.03


class Program(Protocol):
    """What a chip is programmed with, and how the host's signals reach it."""

    def connections(self, info: DeviceInfo) -> Connections:
        """Return the weights as the model's first stage."""

    def host_inputs(self, channels: Array, info: DeviceInfo, dt: float) -> Array:
        """Return what the host sends for `channels`, (steps, m), after any steps of settling."""


def simulation_step(taus: Array, frequency: float, dt: float) -> float:
    """Return a step, in whole steps of the chip, for these receptors and this motion in rad/s."""
    return dt * max(int(min(_STEP_TAUS * taus.min(), _STEP_RADIANS / frequency) / dt), 1)


def simulate_program(
    program: Program,
    info: DeviceInfo,
    models: Sequence[ChipModel],
    channels: Sequence[Array],
    decoders: Array,
    step: float,
    noise: SpikeNoise | None = None,
) -> list[Array]:
    """Play each of `channels`, (steps, m), on its model, and return what `decoders` read.

    Any settling is left out, so each result has the steps of its channels.
    """
    inputs = [program.host_inputs(own, info, step) for own in channels]
    outputs = simulate(models, program.connections(info), inputs, decoders, step, noise)
    return [output[len(output) - len(own) :] for output, own in zip(outputs, channels)]
