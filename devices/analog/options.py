"""The options of the emulated chip, with its presets."""

import inspect
from dataclasses import dataclass
from typing import Any

from calib.base.errors import require_choice, require_range
from devices.data_sheets import MAX_NEURONS

# Spreads are given at this mismatch, and scale with it.
DEFAULT_MISMATCH = 6.4 / 31

# Braindrop at its longest setting, from A. Voelker's thesis (2019) and Stanford's pystorm, in one
# of whose calibrations 348 of 1,024 synapses gave no time constant.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "braindrop": {
        "tau": 0.179,
        "mismatch": 54 / 179,
        "tau2": 2e-3,
        "pulse": 0.5e-3,
        "faults": 348 / 1024,
        "readout": "spikes",
    },
}
READOUTS = {
    "all": ("current", "voltage"),
    "current": ("current",),
    "voltage": ("voltage",),
    "spikes": (),
}
_RANGES = {
    "seed": (0, 2**63),
    "neurons": (1, MAX_NEURONS),
    "mismatch": (0, 1),
    "dt": (1e-6, 2e-3),
    "tau": (1e-6, 10),
    "tau2": (0, 10),
    "pulse": (0, 0.1),
    "delay": (0, 1),
    "gain_cv": (0, 2),
    "saturation": (0.01, 1e6),
    "nominal_tau": (1e-6, 10),
    "soma_noise": (0, 1),
    "faults": (0, 1),
    "noise": (0, 100),
    "offset": (0, 100),
    "adc_range": (1e-3, 1e6),
    "adc_bits": (1, 24),
    "temperature": (-50, 150),
    "age": (0, 36500),
    "shifted": (0, MAX_NEURONS),
    "noise_seed": (0, 2**63),
    "weight_bits": (2, 32),
    "knob_bits": (2, 16),
    "knob_group": (1, MAX_NEURONS),
    "out_of_range": (0, 1),
}


@dataclass(frozen=True)
class Options:
    """See `docs/emulator.md`. Times are in seconds; levels are in units of full scale."""

    preset: str = "default"
    seed: int = 0
    neurons: int = 1024
    mismatch: float = DEFAULT_MISMATCH
    dt: float = 1e-4
    tau: float = 0.031
    tau2: float = 0.8e-3
    pulse: float = 0.4e-3
    gain_cv: float = 0.3
    delay: float = 0.0
    saturation: float | None = None
    synapses: str | None = None
    nominal_tau: float | None = None
    soma: str = "lif"
    soma_noise: float = 0.03
    faults: float = 0.02
    readout: str = "all"
    noise: float = 0.02
    offset: float = 0.02
    adc_range: float = 2.0
    adc_bits: int = 12
    max_traces: int | None = None
    drive_limit: float | None = None
    weight_bits: int | None = None
    temperature: float = 25.0
    age: float = 0.0
    noise_seed: int | None = None
    board_id: str | None = None
    max_steps: int | None = None
    max_channels: int | None = None
    input_limit: float | None = None
    knobs: bool = False
    knob_bits: int = 7
    knob_group: int = 1
    out_of_range: float = 0.0
    drift: str = "mild"
    shifted: int = 0

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None:
                require_range(name, getattr(self, name), low, high)
        require_choice("readout", self.readout, READOUTS)
        require_choice("drift", self.drift, ("mild", "steep"))


def with_preset(given: dict[str, Any]) -> Options:
    """Return the options, with those not given taken from the preset."""
    preset = given.get("preset", "default")
    require_choice("preset", preset, PRESETS)
    return Options(**(PRESETS[preset] | given))


def signature_of(preset: str) -> inspect.Signature:
    """Return the options as a signature whose defaults are those of `preset`."""
    defaults = PRESETS[preset] | {"preset": preset}
    signature = inspect.signature(Options)
    parameters = [
        parameter.replace(default=defaults.get(name, parameter.default))
        for name, parameter in signature.parameters.items()
    ]
    return signature.replace(parameters=parameters)
