"""What a driver must provide. `docs/drivers.md` explains it with an example."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice, require_range

SIGNALS = ("current", "voltage")
MAX_NEURONS = 2**19


@dataclass(frozen=True)
class DeviceInfo:
    """A device's data sheet.

    Attributes
    ----------
    board_id : names the physical board; calibrations and weights are tied to it
    dt : the time step, in seconds
    nominal_tau : the data-sheet synaptic time constant, in seconds
    signals : the analog readouts that `trace` offers: "current", "voltage"
    digital : whether the synapses are difference equations
    drive_limit : the largest drive that a synapse takes, where 1 is nominal full scale
    weight_bits : the bits of a signed weight, with one scale for each channel
    max_traces : how many neurons one call to `trace` can read
    hardware_ids : the chip's own name for each neuron; positions from 0 if absent
    temperature : of the chip, in degrees Celsius
    drive_step : for a chip whose inputs are spikes: inputs of -1, 0 and 1 are exact through weights
        that are whole multiples of this
    max_steps : of one call to `run` or `trace`
    max_channels : the most channels that weights may have
    input_limit : the largest value on an input channel
    max_spikes, max_spike_rate : the spikes that one run can return, and that the readout can carry
        in a second; calibration finds them if the driver does not state them
    time_scale : the seconds that stand for one second of a chip with biological time constants;
        calibration finds it if the driver does not state it
    """

    board_id: str
    n_neurons: int
    dt: float
    nominal_tau: float
    signals: tuple[str, ...] = ()
    digital: bool = False
    drive_limit: float | None = None
    weight_bits: int | None = None
    max_traces: int | None = None
    hardware_ids: tuple[int | str, ...] | None = None
    temperature: float | None = None
    drive_step: float | None = None
    max_steps: int | None = None
    max_channels: int | None = None
    input_limit: float | None = None
    max_spikes: int | None = None
    max_spike_rate: float | None = None
    time_scale: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.board_id, str) or not self.board_id:
            raise InputError(f"board_id must be a non-empty string, not {self.board_id!r}.")
        require_range("n_neurons", self.n_neurons, 1, MAX_NEURONS)
        require_range("dt", self.dt, 1e-12, 100)
        require_range("nominal_tau", self.nominal_tau, 1e-12, 1e4)
        if isinstance(self.signals, str):
            raise InputError(f"signals must be a tuple, such as ({self.signals!r},).")
        for signal in self.signals:
            require_choice("a signal", signal, SIGNALS)
        for name, low in (
            ("drive_limit", 1e-3),
            ("drive_step", 1e-12),
            ("weight_bits", 2),
            ("max_traces", 1),
            ("max_steps", 1),
            ("max_channels", 1),
            ("input_limit", 1e-6),
            ("max_spikes", 1),
            ("max_spike_rate", 1e-3),
            ("time_scale", 1e-9),
        ):
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low)
        for name in ("max_steps", "max_channels", "max_spikes"):
            if getattr(self, name) is not None:  # People write these as 1e5.
                object.__setattr__(self, name, int(getattr(self, name)))
        if self.temperature is not None:
            require_range("temperature", self.temperature, -273, 500)
        ids = self.hardware_ids
        if ids is not None and not len(ids) == len(set(map(str, ids))) == self.n_neurons:
            raise InputError(f"hardware_ids must hold {self.n_neurons} different ids.")

    def scaled(self, seconds: float) -> float:
        """Return the time on this chip that stands for `seconds` at biological speed."""
        return seconds * (self.time_scale or 1)

    def steps(self, seconds: float) -> int:
        """Return the whole number of steps, at least one, that is nearest to `seconds`."""
        return max(round(seconds / self.dt), 1)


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


@runtime_checkable
class Device(Protocol):
    """A chip, or an emulator of one.

    It may also have ``usage() -> dict``, which says what the deployed weights take.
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
