"""What a weights file keeps of a system that was Python code, since files never hold code."""

from typing import Any, NoReturn

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.systems.base import System
from calib.systems.host_filters import HostFilters


class OpaqueSystem(System):
    """Enough of a system to deploy its weights. They hold its task and its ideal themselves."""

    max_states = 2**13

    def __init__(self, description: dict[str, Any], common: dict[str, Any]) -> None:
        self._description = description
        self.n_inputs = description["n_inputs"]
        self.n_outputs = description["n_outputs"]
        self.dt = description["dt"]
        if "ports" in description:
            self.host_filters = HostFilters.restore(description["ports"])
        self.chip_lag = description.get("chip_lag")
        super().__init__(n_states=description["n_states"], **common)

    @property
    def input_sizes(self) -> Array:
        stored = self._description.get("input_sizes")
        return super().input_sizes if stored is None else np.array(stored, float)

    def _missing(self, *_: Any) -> NoReturn:
        raise InputError(
            f'"{self.name}" was given as Python code, which a weights file does not keep. '
            "Give that script with --system, to calib deploy, validate, refresh or report."
        )

    state_derivative = output = integrate = expand = poles = _missing  # type: ignore[assignment]
    reference = _missing  # type: ignore[assignment]

    def describe(self) -> dict[str, Any]:
        return self._description | super().describe() | {"kind": "opaque"}
