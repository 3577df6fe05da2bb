"""Running the weights of either kind of chip on its model."""

from typing import Protocol

from calib.base.arrays import Array
from calib.model.connections import Connections
from calib.model.weight_map import WeightMap
from calib.systems.base import System
from devices.data_sheets import DeviceInfo

# A simulation's step is at most this share of the fastest receptor's time constant, and so many
# radians of the system's motion.
_STEP_TAUS = 0.1
_STEP_RADIANS = 0.12
# With the loop open, a step of so many radians puts the gain off by about 0.1%.
_COMPARED_RADIANS = 0.05


class Program(Protocol):
    """What a chip is programmed with, and how the host's signals reach it."""

    @property
    def settling_time(self) -> float:
        """The seconds for which the chip runs before each run begins."""

    def describe_size(self) -> str:
        """Return what the weights take of the chip, besides neurons."""

    def facts(self) -> dict[str, float]:
        """Return the figures of that size that `calib show --json` adds for this kind of chip."""

    def connections(self, info: DeviceInfo, weight_map: WeightMap | None) -> Connections:
        """Return the weights as the model's first stage."""

    def host_inputs(self, channels: Array, info: DeviceInfo, dt: float) -> Array:
        """Return what the host sends for `channels`, (steps, m), after any steps of settling."""


def simulation_step(taus: Array, system: System, dt: float) -> float:
    """Return a step, in whole steps of the chip, for a system on receptors with these `taus`.

    The step's error is of second order, and adds up for as long as the system remembers.
    """
    frequency, decay = system.rms_frequency, -float(system.poles().real.max())
    memory = min(system.task.horizon or system.task.duration, 1 / max(decay, 1e-300))
    return _step_within(taus, _STEP_RADIANS / max(frequency * memory, 1) ** 0.5 / frequency, dt)


def comparison_step(taus: Array, system: System, dt: float) -> float:
    """Return a step for an open loop, or for two closed ones whose errors of the step cancel."""
    return _step_within(taus, _COMPARED_RADIANS / system.rms_frequency, dt)


def _step_within(taus: Array, longest: float, dt: float) -> float:
    return dt * max(int(min(_STEP_TAUS * taus.min(), longest) / dt), 1)
