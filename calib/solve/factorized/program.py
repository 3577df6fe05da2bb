"""Factorized weights, as the model of a chip runs them."""

from dataclasses import dataclass

from calib.base.arrays import Array
from calib.model.connections import Connections
from calib.model.worth import Worth
from devices.contract import Weights
from devices.data_sheets import DeviceInfo
from devices.rounding import round_weights


@dataclass(frozen=True, eq=False)
class FactorizedProgram:
    """A `calib.solve.program.Program` of decoders and a mixing matrix."""

    weights: Weights
    settling_time = 0.0

    def describe_size(self) -> str:
        return f"{len(self.weights.decoders)} channels"

    def facts(self) -> dict[str, float]:
        return {}

    def connections(self, info: DeviceInfo, worth: Worth | None) -> Connections:
        """Return the weights as the device holds them, rounded to its bits."""
        bits = info.weight_bits
        weights = round_weights(self.weights, bits) if bits else self.weights
        return Connections(weights.decoders, weights.mixing)

    def host_inputs(self, channels: Array, info: DeviceInfo, dt: float) -> Array:
        """Return the channels themselves: such a chip takes them as they are, from rest."""
        return channels
