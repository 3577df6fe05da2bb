"""The options of the BrainScaleS-2 emulator and board."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from calib.base.errors import require_choice, require_range

MAX_NEURONS = 512
# The settings that the chip opens with. `stock` is how calix leaves it.
BIASES: dict[str, dict[str, Any]] = {
    "good": {},
    "stock": {"tau": 10e-6, "threshold": 1.0, "strength": 1.0},
}
# On the board, no weight can be weaker than this without a bias that the vendor never lowers.
BOARD_BIASES = {**BIASES, "good": {"strength": 0.06}}
# The board takes only these. It has no use for the seeds, which a suite gives to every device.
BOARD_OPTIONS = (
    *("biases", "neurons", "inputs", "tau", "threshold", "strength", "board_id"),
    *("seed", "noise_seed"),
)
_RANGES = {
    "seed": (0, 2**63),
    "noise_seed": (0, 2**63),
    "neurons": (1, MAX_NEURONS),
    "inputs": (1, 256),
    "tau": (0.3e-6, 30e-6),
    "threshold": (0.1, 1.5),
    "strength": (0.005, 2),
    "weight_offset": (-8, 8),
    "saturation": (0, 1000),
    "floor": (0, 100),
    "delay": (0, 20e-6),
    "neuron_delay": (0, 20e-6),
    "membrane_tau": (1e-6, 100e-6),
    "reset": (-1, 0),
    "compression": (0, 100),
    "mismatch": (0, 4),
    "synapse_mismatch": (0, 10),
    "soma_noise": (0, 1),
    "temperature": (-50, 150),
    "age": (0, 36500),
}


@dataclass(frozen=True)
class Options:
    """See `docs/vendor-chips.md`.

    Times are the chip's own seconds. Voltages and currents are in units of the distance from the
    leak to the threshold that calix sets.
    """

    biases: str = "good"
    seed: int = 0
    neurons: int = 256
    inputs: int = 32
    tau: float = 30e-6
    threshold: float = 0.25
    strength: float = 0.04
    weight_offset: float = -1.1
    membrane_tau: float = 10e-6
    reset: float = -2 / 9
    compression: float = 0.07
    saturation: float = 0.0
    floor: float = 1.8
    delay: float = 1e-6
    neuron_delay: float | None = None
    mismatch: float = 1.0
    synapse_mismatch: float = 1.0
    rows: bool = True
    router: bool = True
    soma_noise: float = 0.02
    temperature: float = 25.0
    age: float = 0.0
    noise_seed: int | None = None
    board_id: str | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low, high)


def with_biases(given: dict[str, Any], sets: dict[str, dict[str, Any]] = BIASES) -> Options:
    """Return the options, with the settings that are not given taken from `biases`."""
    biases = given.get("biases", Options.biases)
    require_choice("biases", biases, BIASES)
    return Options(**{**sets[biases], **given})
