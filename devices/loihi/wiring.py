"""Laying weights out on cores: factorized through decode neurons, or expanded in full.

Either way a spike passes one more compartment on its way round, and inputs arrive a step late too.
So both forms have the same one step of delay, and one calibration serves both.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from devices.contract import Weights
from devices.loihi import cores as limits
from devices.loihi.cores import MAX_MANTISSA, QUANTUM, Bank, Core, require_room, row_bits
from devices.loihi.neurons import DECAY_V, DT, REFRACTORY, TOP_RATE, Neurons

# An axon carries one spike a step, so each sign of each channel has this many input lines.
LINES = 24
# Decode neurons for each sign of each channel.
_LEVELS = 2
_CORE_NEURONS = 512


@dataclass(frozen=True, eq=False)
class Wiring:
    """Cores for one set of weights. Those of the neurons come first.

    Attributes
    ----------
    units : (m,) what one spike on a channel's input line stands for
    loss : the error of rounding that neurons share, and so decode, as a share of full-scale drive
    """

    form: str
    cores: list[Core]
    neuron_cores: int
    units: Array
    loss: float

    @property
    def bits(self) -> int:
        """The synapse memory of all cores."""
        return sum(core.bits for core in self.cores)


def _dither(values: Array) -> Array:
    """Round with fixed, evenly spread offsets, so that small weights keep their mean."""
    rows, columns = np.arange(len(values))[:, None], np.arange(values.shape[1])
    offsets = (0.7548776662 * rows + 0.5698402910 * columns + 0.5) % 1
    whole = np.round(values)
    return np.where(np.abs(values - whole) < 1e-6, whole, np.floor(values + offsets)).astype(
        np.int64
    )


def _halvings(quanta: Array | float) -> Array:
    """Return how often weights of this size must be halved to fit a mantissa."""
    return np.ceil(np.log2(np.maximum(quanta, MAX_MANTISSA) / MAX_MANTISSA) - 1e-9)


def _channel_rows(weights: Weights, neurons: Neurons, units: Array) -> Array:
    """Return (2 m, n): the mantissas for one spike of each sign on each channel."""
    rows = _dither(weights.mixing.T * units[:, None] / neurons.drive_step).clip(
        -MAX_MANTISSA, MAX_MANTISSA
    )
    return np.stack([rows, -rows], 1).reshape(2 * len(rows), -1)


def _input_units(weights: Weights, neurons: Neurons) -> Array:
    """Return (m,): a power of two where that makes a channel exact, else what fills half a
    mantissa.
    """
    quanta = np.abs(weights.mixing) / neurons.drive_step
    units = 0.5 ** _halvings(quanta.max(0))
    exact = (np.abs(quanta * units - np.round(quanta * units)) < 1e-6).all(0)
    return np.where(exact, units, MAX_MANTISSA / 2 / np.maximum(quanta.max(0), 1e-9))


def _neuron_cores(neurons: Neurons, rows: Array, size: int) -> list[tuple[slice, Core]]:
    """Return cores of at most `size` neurons, each with its input lines."""
    n, lines = len(neurons.bias), np.arange(len(rows) * LINES)
    edges = np.linspace(0, n, -(-n // size) + 1).round().astype(int)
    made = []
    for index, part in enumerate(map(slice, edges, edges[1:])):
        registers = (
            neurons.decay_u[part],
            DECAY_V,
            REFRACTORY,
            neurons.threshold[part],
            neurons.bias[part],
        )
        banks = [Bank("host", lines, rows[:, part], lines // LINES)]
        made.append((part, Core(f"neurons {index + 1}", *registers, banks)))
    return made


def _largest_core(rows: int, what: str) -> int:
    """Return the most neurons that one core can give `rows` weights each."""
    require_room(
        what, "bits of synapse memory", rows * row_bits(1), limits.MAX_SYNAPSE_BITS, "on a core"
    )
    return max(
        s for s in range(1, _CORE_NEURONS + 1) if rows * row_bits(s) <= limits.MAX_SYNAPSE_BITS
    )


def _shared_error(weights: Weights, change: Array) -> float:
    """Return the part of `change`, (n, columns) in drive per spike, that the neurons
    would decode.
    """
    shared = weights.mixing @ np.linalg.lstsq(weights.mixing, change, rcond=1e-6)[0]
    return float(np.sqrt((shared**2).sum(1).mean()) * TOP_RATE * DT / 2)


def open_loop(weights: Weights, neurons: Neurons) -> Wiring:
    """Return the wiring for weights with no feedback."""
    units = _input_units(weights, neurons)
    rows = _channel_rows(weights, neurons, units)
    made = _neuron_cores(neurons, rows, _largest_core(len(rows), "the inputs"))
    return Wiring("open loop", [core for _, core in made], len(made), units, 0.0)


def full(weights: Weights, neurons: Neurons) -> Wiring:
    """Return the wiring with a weight for each pair of neurons, behind one relay for each
    neuron.
    """
    n, units = len(neurons.bias), _input_units(weights, neurons)
    rows = _channel_rows(weights, neurons, units)
    require_room(
        "full weights", "input axons", n + len(rows) * LINES, limits.MAX_AXONS, "on a core"
    )
    made = _neuron_cores(neurons, rows, _largest_core(n + len(rows), "full weights"))
    exact = (weights.mixing @ weights.decoders).T / DT / neurons.drive_step
    shift = int(_halvings(np.abs(exact).max()))
    require_room("full weights", "as a weight exponent", shift - 1, 7, "on a core")
    mantissas = _dither(exact / 2**shift).clip(-MAX_MANTISSA, MAX_MANTISSA)
    relays: list[Core] = []
    for part, source in made:
        count = part.stop - part.start
        for own in np.array_split(np.arange(count), -(-count * len(made) // limits.MAX_AXONS)):
            order, ones = np.arange(len(own)), np.ones(len(own), np.int64)
            passing = Bank(source.name, own, 100 * ones[:, None], order, diagonal=True)
            relay = Core(
                f"relays {len(relays) + 1}",
                4095 * ones,
                4095,
                1,
                50 * QUANTUM * ones,
                0 * ones,
                [passing],
            )
            relays.append(relay)
            for targets, core in made:
                core.banks.append(
                    Bank(relay.name, order, mantissas[part][own, targets], order, shift)
                )
    loss = _shared_error(weights, (mantissas * 2**shift - exact).T * neurons.drive_step)
    return Wiring("full", [*(core for _, core in made), *relays], len(made), units, loss)


def factorized(weights: Weights, neurons: Neurons) -> Wiring:
    """Return the wiring with a few decode neurons for each channel.

    They form a sigma-delta modulator. Each keeps the channel's running sum in its current, which
    hardly decays, and has no membrane of its own; thresholds differ by one unit, and each spike
    takes exactly one unit off all their sums. So the stage has unit gain, no filter and one step of
    delay, where a reset would lose the overshoot.
    """
    decoders, units = weights.decoders / DT, _input_units(weights, neurons)
    active = np.flatnonzero(decoders.any(1) & weights.mixing.any(0))
    # All neurons of one sign never fire at their top rate together, so this bound leaves room.
    reach = np.maximum(decoders.clip(0).sum(1), -decoders.clip(None, 0).sum(1)) * TOP_RATE * DT
    widest = MAX_MANTISSA * neurons.drive_step / np.abs(weights.mixing[:, active]).max(0)
    levels = max(_LEVELS, int(np.ceil((reach[active] / widest).max())))
    units[active] = np.clip(reach[active] / levels, units[active], widest)
    rows = _channel_rows(weights, neurons, units)
    width, n = 2 * levels, len(neurons.bias)
    require_room(
        "factorized weights", "input axons", n + width, limits.MAX_AXONS, "on a decode core"
    )
    per_core = max((_largest_core(n + _CORE_NEURONS // 2, "factorized weights")) // width, 1)
    per_core = min(per_core, max((limits.MAX_AXONS - n) // width, 1))
    groups: list[Array] = np.array_split(active, -(-len(active) // per_core))
    size = min(_largest_core(len(rows), "factorized weights"), limits.MAX_AXONS // len(groups))
    made = _neuron_cores(neurons, rows, size)
    realised = np.zeros_like(decoders)
    stages: list[Core] = []
    for group in groups:
        stage, realised[group] = _decode_core(
            len(stages), decoders[group] / units[group, None], levels, made
        )
        stages.append(stage)
        used: Array = np.repeat((2 * group[:, None] + [0, 1]).ravel(), levels)
        for part, core in made:
            own, order = np.unique(used, return_inverse=True)
            core.banks.append(Bank(stage.name, np.arange(len(used)), rows[own, part], order))
    mixing = rows[::2].T * neurons.drive_step
    loss = _shared_error(weights, mixing @ realised - weights.mixing @ decoders)
    return Wiring("factorized", [*(core for _, core in made), *stages], len(made), units, loss)


def _decode_core(
    index: int, decoders: Array, levels: int, sources: list[tuple[slice, Core]]
) -> tuple[Core, Array]:
    """Return a decode core for `decoders`, (channels, n) in units per spike, and their rounding."""
    # One unit, in quanta, is as large as lets the decoders fit, and is itself an exact weight.
    most = np.clip(MAX_MANTISSA / np.abs(decoders).max(1), 2, 2000 / levels)
    shift = int(_halvings(most.max()))
    unit = np.maximum(np.floor(most / 2**shift), 1).astype(np.int64)
    mantissas = np.round(decoders * (unit << shift)[:, None]).clip(-MAX_MANTISSA, MAX_MANTISSA)
    channel = np.repeat(np.arange(len(decoders)), 2 * levels)
    sign = np.tile(np.repeat([1, -1], levels), len(decoders))
    level = np.tile(np.arange(levels), 2 * len(decoders))
    name, order = f"decoders {index + 1}", np.arange(len(channel))
    into = (sign * mantissas[channel].T).astype(np.int64)
    banks = [
        Bank(core.name, np.arange(len(core.bias)), into[part], np.arange(len(core.bias)))
        for part, core in sources
    ]
    back = -np.outer(sign, sign) * (channel[:, None] == channel) * unit[channel]
    banks.append(Bank(name, order, back, order, shift))
    # The membrane keeps 1/4096 of its past; a low threshold and a negative bias keep that small.
    bias = limits.to_bias(QUANTUM - (level + 0.5) * QUANTUM * (unit << shift)[channel])
    core = Core(name, 0 * order, 4095, 1, np.full(len(order), QUANTUM), bias, banks)
    return core, mantissas / (unit << shift)[:, None]


def input_spikes(inputs: Array, units: Array) -> tuple[list[Array], int]:
    """Return the lines that spike in each step, and the most steps by which an input fell behind.

    Running sums are rounded, so whole multiples of a unit are exact and nothing is ever lost.
    """
    wanted = np.round(np.cumsum(inputs / units, 0)).clip(-1e15, 1e15).astype(np.int64)
    sent, lines, behind = np.zeros(len(units), np.int64), [], 0
    for total in wanted:
        count = np.clip(total - sent, -LINES, LINES)
        sent += count
        behind = max(behind, int(np.abs(total - sent).max(initial=0)))
        lines.append(np.flatnonzero(np.arange(LINES) < np.stack([count, -count], 1)[:, :, None]))
    return lines, behind // LINES
