"""What a weights file keeps of a system that was Python code, since files never hold code."""

from typing import Any, NoReturn

from calib.base.errors import InputError
from calib.systems.base import System
from calib.systems.host_filters import Ports


class OpaqueSystem(System):
    """Enough of a system to deploy its weights, but not to score or solve it."""

    def __init__(self, **description: Any) -> None:
        self._description = dict(description)
        self.n_inputs, self.n_outputs = description["n_inputs"], description["n_outputs"]
        self.dt = description["dt"]
        self.ports = Ports.restore(description["ports"]) if "ports" in description else None
        keys = ("name", "n_states", "radii", "initial", "task", "balls")
        super().__init__(**{key: description[key] for key in keys})

    def _missing(self, *_: Any) -> NoReturn:
        raise InputError(
            f'"{self.name}" was given as Python code, which a weights file does not keep. '
            "This job needs that script: name it as the system (with --system for refresh), or "
            "give "
            "deploy its inputs."
        )

    reference = slope = output = integrate = expand = poles = _missing  # type: ignore[assignment]

    def describe(self) -> dict[str, Any]:
        return self._description | super().describe() | {"kind": "opaque"}
