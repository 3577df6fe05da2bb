"""An emulated chip's bias currents and voltages, each behind a knob."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from devices.arguments import check_settings
from devices.data_sheets import Knob

_TOP_CODE = 1023


class Bias(NamedTuple):
    """A setting whose value rises by a constant factor a code, from about `low` to about `high`.

    Attributes
    ----------
    opened : its value at the code that the chip opens with
    group_size : the neurons that share it
    """

    name: str
    moves: str
    low: float
    high: float
    opened: float
    group_size: int
    receptor: str | None = None

    @property
    def log_step(self) -> float:
        """The logarithm of the factor from one code to the next."""
        return float(np.log(self.high / self.low) / _TOP_CODE)

    def knob(self, n: int) -> Knob:
        """Return its knob on a chip of `n` neurons."""
        place = np.log(max(self.opened, self.low) / self.low) / self.log_step
        default = min(round(place), _TOP_CODE)
        groups = tuple((np.arange(n) // self.group_size).tolist()) if self.group_size > 1 else None
        return Knob(self.name, self.moves, 0, _TOP_CODE, default, groups, self.receptor)


class Biases:
    """The present values of some biases, by name, for each of `n` neurons.

    A bias that opens at 0 is switched off. It has no knob.
    """

    def __init__(self, biases: Sequence[Bias], n: int) -> None:
        self._n = n
        self._biases = {bias.name: bias for bias in biases}
        self._values = {bias.name: np.full(n, bias.opened) for bias in biases}
        self.knobs = tuple(bias.knob(n) for bias in biases if bias.opened)

    def __getitem__(self, name: str) -> Array:
        return self._values[name]

    def set(self, settings: Mapping[str, Array]) -> None:
        """Take new codes for some knobs."""
        defaults = {knob.name: knob.default for knob in self.knobs}
        for name, codes in check_settings(self.knobs, self._n, settings).items():
            bias = self._biases[name]
            self._values[name] = bias.opened * np.exp(bias.log_step * (codes - defaults[name]))
