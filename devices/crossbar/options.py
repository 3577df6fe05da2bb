"""The options of the emulated crossbar, with its presets."""

from dataclasses import dataclass
from typing import Any

from calib.base.errors import InputError, require_choice, require_range
from devices.data_sheets import MAX_CROSSBAR_NEURONS, Receptor

# Each kind of chip's receptors: a name, a sign, and which option gives its time constant.
_RECEPTORS = {
    "pair": (("excitatory", 1, "tau"), ("inhibitory", -1, "tau_inhibitory")),
    "signed": (("signed", 0, "tau"),),
    "four": (
        ("ampa", 1, "tau"),
        ("nmda", 1, "tau_slow"),
        ("gaba_a", -1, "tau_inhibitory"),
        ("gaba_b", -1, "tau_slow"),
    ),
}
# The neurons, bits, fan-in and speed are those in the vendors' open software: pynn-brainscales and
# calix for BrainScaleS-2, and rockpool for DYNAP-SE2. All else is our own model.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "brainscales2": {
        "neurons": 512,
        "levels": 63,
        "fan_in": 256,
        "time_scale": 1e-3,
        "tau": 0.02,
        "tau_inhibitory": 0.028,
        "knob_bits": 10,
    },
    "dynapse2": {
        "neurons": 1024,
        "receptors": "four",
        "levels": 15,
        "fan_in": 64,
        "tau": 0.03,
        "tau_inhibitory": 0.04,
        "knob_group": 256,
    },
}
_RANGES = {
    "seed": (0, 2**63),
    "neurons": (1, MAX_CROSSBAR_NEURONS),
    "dt": (1e-6, 2e-3),
    "time_scale": (1e-5, 1e3),
    "tau": (1e-4, 10),
    "tau_inhibitory": (1e-4, 10),
    "tau_slow": (1e-4, 10),
    "mismatch": (0, 1),
    "gain_cv": (0, 2),
    "connection_cv": (0, 1),
    "strength": (1e-4, 1e4),
    "compression": (0, 100),
    "depression": (0, 1),
    "recurrent_gain": (0, 10),
    "crosstalk": (0, 1),
    "delay": (0, 0.1),
    "neuron_delay": (0, 0.1),
    "soma_noise": (0, 1),
    "faults": (0, 1),
    "temperature": (-50, 150),
    "age": (0, 36500),
    "noise_seed": (0, 2**63),
    "knob_bits": (2, 16),
    "knob_group": (1, MAX_CROSSBAR_NEURONS),
    "out_of_range": (0, 1),
}
# Gains and connections spread by this share of the mismatch, unless they are given.
_GAIN_SHARE = 1.0
_CONNECTION_SHARE = 0.2


@dataclass(frozen=True)
class Options:
    """See `docs/emulator.md`. Times are in seconds at biological speed, before `time_scale`."""

    preset: str = "default"
    seed: int = 0
    neurons: int = 256
    receptors: str = "pair"
    levels: int = 63
    fan_in: int | None = 256
    fan_out: int | None = None
    inputs: int = 32
    max_input_rate: float | None = None
    dt: float = 1e-4
    time_scale: float = 1.0
    tau: float = 0.04
    tau_inhibitory: float = 0.07
    tau_slow: float = 0.1
    mismatch: float = 0.25
    gain_cv: float | None = None
    connection_cv: float | None = None
    strength: float = 1.0
    compression: float = 0.0
    depression: float = 0.0
    recurrent_gain: float = 1.0
    crosstalk: float = 0.0
    delay: float = 0.0
    neuron_delay: float | None = None
    soma: str = "lif"
    soma_noise: float = 0.03
    faults: float = 0.02
    temperature: float = 25.0
    age: float = 0.0
    noise_seed: int | None = None
    board_id: str | None = None
    max_steps: int | None = None
    knobs: bool = False
    knob_bits: int = 7
    knob_group: int = 1
    out_of_range: float = 0.0

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low, high)
        require_choice("receptors", self.receptors, _RECEPTORS)
        if min(self.tau, self.tau_inhibitory, self.tau_slow) < self.dt:
            raise InputError("the time constants must be at least dt.")

    @property
    def gain_spread(self) -> float:
        """The coefficient of variation of the synapses' gains."""
        return _GAIN_SHARE * self.mismatch if self.gain_cv is None else self.gain_cv

    @property
    def connection_spread(self) -> float:
        """The coefficient of variation of single connections."""
        given = self.connection_cv
        return _CONNECTION_SHARE * self.mismatch if given is None else given

    @property
    def data_sheet_receptors(self) -> tuple[Receptor, ...]:
        """The receptors, with their time constants in the chip's own seconds."""
        return tuple(
            Receptor(name, sign, self.levels, getattr(self, tau) * self.time_scale)
            for name, sign, tau in _RECEPTORS[self.receptors]
        )


def with_preset(given: dict[str, Any]) -> Options:
    """Return the options, with those not given taken from the preset."""
    preset = given.get("preset", "default")
    require_choice("preset", preset, PRESETS)
    return Options(**(PRESETS[preset] | given))
