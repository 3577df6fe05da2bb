"""The options of the DYNAP-SE emulator."""

from dataclasses import dataclass

from calib.base.errors import require_choice, require_range

MAX_NEURONS = 1024
BIASES = ("good", "stock")
RECEPTORS = {"four": ("ampa", "nmda", "gaba_a", "gaba_b"), "slow": ("nmda", "gaba_b")}
_RANGES = {
    "seed": (0, 2**63),
    "noise_seed": (0, 2**63),
    "neurons": (1, MAX_NEURONS),
    "inputs": (1, 1024),
    "slots": (1, 256),
    "levels": (1, 15),
    "strength": (0.05, 20),
    "gain_ratio": (0, 1000),
    "adaptation": (0, 4),
    "mismatch": (0, 0.5),
    "slot_mismatch": (0, 0.5),
    "dead_slots": (0, 1),
    "tau": (1e-3, 0.1),
    "delay": (0, 0.1),
    "neuron_delay": (0, 0.1),
    "soma_noise": (0, 1),
    "temperature": (-50, 150),
    "age": (0, 36500),
}


@dataclass(frozen=True)
class Options:
    """See `docs/vendor-chips.md`."""

    biases: str = "good"
    seed: int = 0
    neurons: int = 256
    receptors: str = "four"
    inputs: int = 64
    slots: int = 64
    levels: int = 1
    max_input_spikes: int | None = 65535
    strength: float = 1.0
    gain_ratio: float = 4.0
    shunting: bool = True
    tau: float = 0.05
    adaptation: float | None = None
    mismatch: float | None = None
    slot_mismatch: float = 0.2
    dead_slots: float = 0.1
    delay: float = 0.0
    neuron_delay: float | None = None
    soma_noise: float = 0.03
    temperature: float = 25.0
    age: float = 0.0
    noise_seed: int | None = None
    board_id: str | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low, high)
        require_choice("biases", self.biases, BIASES)
        require_choice("receptors", self.receptors, RECEPTORS)
