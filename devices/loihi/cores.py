"""A description of what each core holds, in the chip's own integers, and the limits of a core."""

from dataclasses import dataclass, field

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import InputError

# From nengo-loihi 1.1.0: `block`, `builder.discretize` and `hardware`. Tests compare them with it.
MAX_COMPARTMENTS = 1024
MAX_AXONS = 4096
MAX_SYNAPSE_BITS = 2**20
MAX_PROFILES = 31  # Its `validate_core` lets 32 through, but its `build_core` does not.
MAX_THRESHOLDS = 7
CORES_PER_CHIP = 128
MAX_MANTISSA = 127
QUANTUM = 64  # Every weight is a multiple of this.

MAX_DECAY = 4095  # The largest value of a 12-bit decay register: nothing is kept.


@dataclass(frozen=True, eq=False)
class Bank:
    """Incoming axons and their weights, which are mantissas * QUANTUM * 2^shift.

    Attributes
    ----------
    source : the name of the core that they come from, or "host"
    senders : (axons,) each axon's compartment or input line in that source
    mantissas : (rows, compartments)
    rows : (axons,) the row that each axon uses; several may share one
    diagonal : row i has one weight, for compartment i
    """

    source: str
    senders: Array
    mantissas: Array
    rows: Array
    shift: int = 0
    diagonal: bool = False

    @property
    def bits(self) -> int:
        """The synapse memory that it takes."""
        return len(self.mantissas) * row_bits(self.mantissas.shape[1])


def row_bits(weights: int) -> int:
    """Return the memory of one row: runs of 64 weights with a 10-bit header, in 64-bit words."""
    full_runs, left_over = divmod(weights, 64)
    words = 9 * full_runs
    if left_over:
        words += ceil_divide(8 * left_over + 10, 64)
    return 64 * words


@dataclass(frozen=True, eq=False)
class Core:
    """The compartments of one core. Arrays are (compartments,).

    Each step, u = trunc(a u) + input and v = trunc(b v) + u + bias, where a is
    (4095 - decay_u) / 4096 and b is (4096 - decay_v) / 4096. It fires when v passes its threshold.
    """

    name: str
    decay_u: Array
    decay_v: int
    refractory: int
    threshold: Array
    bias: Array
    banks: list[Bank] = field(default_factory=list)

    @property
    def bits(self) -> int:
        """The synapse memory that it takes."""
        return sum(bank.bits for bank in self.banks)


def require_fit(cores: list[Core], chips: int, what: str) -> None:
    """Refuse a layout that real cores could not hold, naming the limit that it breaks."""
    needs = [("cores", len(cores), CORES_PER_CHIP * chips, "in all")]
    for core in cores:
        fed_banks = [bank for other in cores for bank in other.banks if bank.source == core.name]
        sent = sum(len(bank.senders) for bank in fed_banks)
        where = f"on the core of {core.name}"
        needs += [
            ("compartments", len(core.bias), MAX_COMPARTMENTS, where),
            ("input axons", sum(len(bank.senders) for bank in core.banks), MAX_AXONS, where),
            ("output axons", sent, MAX_AXONS, where),
            ("bits of synapse memory", core.bits, MAX_SYNAPSE_BITS, where),
            ("compartment profiles", len(np.unique(core.decay_u)), MAX_PROFILES, where),
            ("thresholds", len(np.unique(core.threshold)), MAX_THRESHOLDS, where),
        ]
    for name, needed, limit, where in needs:
        require_room(what, name, needed, limit, where)


def require_room(what: str, name: str, needed: int, limit: int, where: str) -> None:
    """Refuse `what` if it needs more of one resource than there is."""
    if needed > limit:
        raise InputError(f"{what} need {needed:,} {name} {where}, and the limit is {limit:,}.")


def to_bias(values: Array) -> Array:
    """Round to a 12-bit mantissa with its own exponent, as a bias register holds it."""
    step = 2 ** np.ceil(np.log2(np.maximum(np.abs(values) / 4095, 1)))
    return (np.round(values / step) * step).astype(np.int64)
