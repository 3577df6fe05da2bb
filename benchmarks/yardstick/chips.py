"""The chips of the yardstick: the range of every option, and how a chip changes later.

These ranges are fixed. Narrow one only for a reason from a source.
Each option has its own stream of random numbers, so adding one leaves the others as they were.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Options = dict[str, Any]
Range = Callable[[np.random.Generator], Any]

# The share of chips on which a property that can be off is off.
OFF_SHARE = 0.25
# Of the kinds that can have a property for which the model has no term, this share does.
UNMODELLED_SHARE = 0.25


def stream(number: int, name: str) -> np.random.Generator:
    """Return the random numbers for one choice of one draw."""
    return np.random.default_rng([number, zlib.crc32(name.encode())])


def between(low: float, high: float) -> Range:
    """A uniform range."""
    return lambda rng: float(f"{rng.uniform(low, high):.3g}")


def log_between(low: float, high: float) -> Range:
    """A range that is uniform in the logarithm."""
    return lambda rng: float(f"{low * (high / low) ** rng.random():.3g}")


def around(usual: float) -> Range:
    """The range within a factor of 2 of the usual value."""
    return log_between(usual / 2, 2 * usual)


def count(low: int, high: int) -> Range:
    """A range of neurons, in blocks of 8."""
    return lambda rng: 8 * round(log_between(low, high)(rng) / 8)


def one_of(*choices: Any) -> Range:
    """Equally likely choices."""
    return lambda rng: choices[rng.integers(len(choices))]


def or_off(on: Range, off: Any = 0, share: float = OFF_SHARE) -> Range:
    """A range of a property that some chips lack."""
    return lambda rng: off if rng.random() < share else on(rng)


class Kind(NamedTuple):
    """What is drawn for one emulator.

    Attributes
    ----------
    changes : options that change after the weights are solved. Another `seed` is another chip.
    unmodelled : properties for which the model has no term, which the driver `troubled` takes
    """

    ranges: dict[str, Range]
    changes: tuple[Options, ...]
    unmodelled: tuple[Options, ...] = ()
    troubled: str = ""


SWAP = {"seed": 2**31}
DRIFTS = ({"temperature": 25.8}, {"temperature": 28}, {"temperature": 50}, {"age": 1000}, SWAP)
LOSSES = ({"buffer": 2**17}, {"bus": 16000}, {"drop": 0.05})
# The delays of a crossbar at biological speed: of a line's spike, and of a neuron's.
DELAYS = {name: or_off(between(0, 2e-3)) for name in ("delay", "neuron_delay")}

KINDS = {
    # Up to Braindrop's mismatch, second pole, pulse and share of faulty neurons.
    "analog": Kind(
        {
            "neurons": count(256, 1024),
            "tau": around(0.031),
            "mismatch": or_off(between(0, 0.35)),
            "gain_cv": between(0, 0.4),
            "tau2": or_off(between(0, 2e-3)),
            "pulse": or_off(around(0.4e-3)),
            "delay": or_off(between(0, 1e-3)),
            "soma": one_of("lif", "lif", "quadratic", "adaptive"),
            "soma_noise": around(0.03),
            "faults": or_off(log_between(0.01, 0.34)),
            "readout": one_of("all", "spikes"),
            "noise": around(0.02),
            "drive_limit": or_off(around(3), None),
            "weight_bits": or_off(one_of(6, 7, 8), None),
        },
        DRIFTS,
        (*LOSSES, {"stamps": 2**16}, {"wrap": 0.3}, {"saturation": 1.5}, {"saturation": 3}),
        "benchmarks.troubled_chip:TroubledChip",
    ),
    # A dense recurrent matrix fits one core up to 341 neurons.
    "loihi": Kind(
        {
            "neurons": count(160, 336),
            "tau": around(0.1),
            "mismatch": or_off(between(0, 0.35)),
        },
        (SWAP,),
    ),
    "crossbar": Kind(
        {
            "neurons": count(192, 512),
            "receptors": one_of("pair", "pair", "signed", "four"),
            "levels": one_of(15, 63, 127),
            "fan_in": one_of(64, 128, 256),
            "tau": around(0.04),
            "tau_inhibitory": around(0.07),
            "tau_slow": around(0.1),
            "strength": around(1),
            "mismatch": or_off(between(0, 0.35)),
            "connection_cv": or_off(between(0, 0.1)),
            "compression": or_off(between(0, 0.3)),
            "soma": one_of("lif", "lif", "quadratic", "adaptive"),
            "soma_noise": around(0.03),
            "faults": or_off(between(0, 0.1)),
            **DELAYS,
        },
        DRIFTS,
        (*LOSSES, {"depression": 0.003}, {"recurrent_gain": 0.97}, {"crosstalk": 0.1}),
        "benchmarks.troubled_chip:TroubledCrossbar",
    ),
    # calix sets no synapse slower than 30 us. The lowest reset is that of Cramer et al. (2023).
    "brainscales": Kind(
        {
            "neurons": count(192, 512),
            "tau": log_between(15e-6, 30e-6),
            "membrane_tau": around(10e-6),
            "threshold": around(0.25),
            "reset": between(-0.47, -0.1),
            "strength": around(0.04),
            "weight_offset": or_off(between(-1.5, 0.6)),
            "compression": or_off(around(0.07)),
            "saturation": or_off(around(12), share=0.5),
            "floor": or_off(around(1.8)),
            "delay": or_off(between(0, 2e-6)),
            "neuron_delay": between(0, 2e-6),
            "mismatch": between(0, 1.5),
            "synapse_mismatch": or_off(between(0, 2)),
            "soma_noise": around(0.02),
        },
        DRIFTS,
    ),
    # DYNAP-SE2 has 15 levels, a gain ratio of 100, and 6-14% of dead slots.
    "dynapse": Kind(
        {
            "neurons": count(192, 256),
            "receptors": one_of("four", "slow"),
            "levels": one_of(1, 15),
            "tau": around(0.05),
            "strength": around(1),
            "gain_ratio": or_off(log_between(2, 100)),
            "adaptation": or_off(between(0, 1), share=0.5),
            "mismatch": or_off(between(0, 0.2), None, share=0.5),
            "slot_mismatch": between(0, 0.3),
            "dead_slots": or_off(between(0.06, 0.14)),
            "soma_noise": around(0.03),
            **DELAYS,
        },
        DRIFTS,
    ),
}


class Chip(NamedTuple):
    """A drawn chip: its spec, and its spec after a change. A sound one has no `unmodelled`."""

    kind: str
    spec: str
    unmodelled: str
    change: str
    changed_spec: str


def _listed(options: Options) -> str:
    return ",".join(f"{name}={value}" for name, value in options.items() if value is not None)


def draw_chip(number: int) -> Chip:
    """Return the chip of a draw. The kinds take turns."""
    name = list(KINDS)[number % len(KINDS)]
    kind, driver = KINDS[name], name
    options = {key: values(stream(number, key)) for key, values in kind.ranges.items()}
    options |= {"seed": number, "board_id": f"draw-{number}"}
    if name != "loihi":  # Its emulator has one seed for all.
        options["noise_seed"] = number
    unmodelled: Options = {}
    if kind.unmodelled and (rng := stream(number, "unmodelled")).random() < UNMODELLED_SHARE:
        unmodelled, driver = one_of(*kind.unmodelled)(rng), kind.troubled
    change = one_of(*kind.changes)(stream(number, "change"))
    spec, changed = (f"{driver},{_listed(options | unmodelled | x)}" for x in ({}, change))
    return Chip(
        name, spec, _listed(unmodelled), "swap" if change is SWAP else _listed(change), changed
    )
