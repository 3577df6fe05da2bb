"""Factorized weights, and how the model of a chip runs them."""

from dataclasses import dataclass, replace
from typing import Self

from calib.base.arrays import Array
from calib.model.connections import Connections
from calib.model.weight_map import WeightMap
from calib.solve.correction import Correction
from calib.solve.program import Program
from calib.solve.solution import Solution
from devices.contract import Weights
from devices.data_sheets import DeviceInfo
from devices.rounding import round_weights


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FactorizedSolution(Solution):
    """A `Solution` for a chip with factorized weights. It is its own `Program`.

    Attributes
    ----------
    correction : what refinement found
    uses_dynamics : the decoders were fitted to the neurons' dynamic responses
    """

    weights: Weights
    correction: Correction | None = None
    uses_dynamics: bool = False

    settling_time = 0.0

    @property
    def program(self) -> Program:
        return self

    def with_faster_program(self, factor: float) -> Self:
        return replace(self, weights=replace(self.weights, decoders=self.weights.decoders / factor))

    @property
    def is_folded(self) -> bool:
        """Whether the higher derivatives share channels, because the board has too few."""
        return len(self.weights.decoders) < (self.basis.order + 1) * self.layout.encoders.shape[1]

    def describe_size(self) -> str:
        folded = " with the higher orders folded in" * self.is_folded
        return f"{len(self.weights.decoders)} channels{folded}"

    def facts(self) -> dict[str, float]:
        return {}

    def connections(self, info: DeviceInfo, weight_map: WeightMap | None) -> Connections:
        """Return the weights as the device holds them, rounded to its bits."""
        bits = info.weight_bits
        weights = round_weights(self.weights, bits) if bits else self.weights
        return Connections(weights.decoders, weights.mixing)

    def host_inputs(self, channels: Array, info: DeviceInfo, dt: float) -> Array:
        """Return the channels themselves: such a chip takes them as they are, from rest."""
        return channels
