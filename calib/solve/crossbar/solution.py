"""Weights for a crossbar."""

from dataclasses import dataclass, replace
from typing import Self

from calib.solve.crossbar.wiring import Wiring
from calib.solve.solution import Solution
from devices.connection_table import ConnectionTable


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CrossbarSolution(Solution):
    """A `Solution` for a crossbar.

    Attributes
    ----------
    model_was_checked : whether its calibration ended in a check on a network
    """

    wiring: Wiring
    model_was_checked: bool = False

    @property
    def program(self) -> Wiring:
        return self.wiring

    def with_faster_program(self, factor: float) -> Self:
        wiring = replace(
            self.wiring,
            lines=replace(self.wiring.lines, rates=self.wiring.lines.rates * factor),
            settling_time=self.wiring.settling_time / factor,
            pulse_length=self.wiring.pulse_length / factor,
            pulse=self.wiring.pulse / factor,
        )
        return replace(self, wiring=wiring)

    @property
    def weights(self) -> ConnectionTable:
        """The connections as the chip is programmed with them."""
        return self.wiring.table

    @property
    def lacks_check(self) -> bool:
        return not self.model_was_checked
