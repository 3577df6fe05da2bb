"""Laying weights out on cores: factorized through decode neurons, or expanded in full.

Either way a spike passes one more compartment on its way round, and inputs arrive a step late too.
So both forms have the same one step of delay, and one calibration serves both.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, ceil_divide
from devices.contract import Weights
from devices.loihi.cores import (
    MAX_AXONS,
    MAX_DECAY,
    MAX_MANTISSA,
    MAX_SYNAPSE_BITS,
    QUANTUM,
    Bank,
    Core,
    require_room,
    row_bits,
    to_bias,
)
from devices.loihi.neurons import DECAY_V, DT, REFRACTORY, TOP_RATE, Neurons

# An axon carries one spike a step, so each sign of each channel has this many input lines.
LINES = 24
# The fewest decode neurons for each sign of each channel.
_MIN_DECODE_NEURONS = 2
# The largest weight exponent of a connection.
_MAX_EXPONENT = 7
# A relay's weight and threshold, in quanta: any spike that arrives passes on.
_RELAY_WEIGHT = 100
_RELAY_THRESHOLD = 50
# A decode neuron's running sum, in quanta, stays below this.
_MAX_DECODE_SUM = 2000
# Steps of the two-dimensional golden-ratio sequence, whose values spread evenly.
_DITHER_ROW_STEP = 0.7548776662
_DITHER_COLUMN_STEP = 0.5698402910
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
    """Round to mantissas with evenly spread offsets, so that small weights keep their mean."""
    rows = np.arange(values.shape[0])[:, None]
    columns = np.arange(values.shape[1])
    offsets = (_DITHER_ROW_STEP * rows + _DITHER_COLUMN_STEP * columns + 0.5) % 1
    rounded = np.where(_is_whole(values), np.round(values), np.floor(values + offsets))
    return rounded.astype(np.int64).clip(-MAX_MANTISSA, MAX_MANTISSA)


def _is_whole(values: Array) -> Array:
    return np.abs(values - np.round(values)) < 1e-6


def _halvings(quanta: Array | float) -> Array:
    """Return how often weights of this size must be halved to fit a mantissa."""
    return np.ceil(np.log2(np.maximum(quanta, MAX_MANTISSA) / MAX_MANTISSA) - 1e-9)


def _channel_rows(weights: Weights, neurons: Neurons, units: Array) -> Array:
    """Return (2 m, n): the mantissas for one spike of each sign on each channel."""
    rows = _dither(weights.mixing.T * units[:, None] / neurons.drive_step)
    return np.stack([rows, -rows], 1).reshape(2 * len(rows), -1)


def _input_units(weights: Weights, neurons: Neurons) -> Array:
    """Return (m,), the input that one spike stands for on each channel.

    It is a power of two where that makes the channel exact. Otherwise it fills half a mantissa.
    """
    quanta = np.abs(weights.mixing) / neurons.drive_step
    powers_of_two = 0.5 ** _halvings(quanta.max(0))
    exact = _is_whole(quanta * powers_of_two).all(0)
    return np.where(exact, powers_of_two, MAX_MANTISSA / 2 / np.maximum(quanta.max(0), 1e-9))


def _neuron_cores(neurons: Neurons, rows: Array, size: int) -> list[tuple[slice, Core]]:
    """Return cores of at most `size` neurons, each with the slice of neurons that it holds."""
    n = len(neurons.bias)
    lines = np.arange(len(rows) * LINES)
    edges = np.linspace(0, n, ceil_divide(n, size) + 1).round().astype(int)
    placed = []
    for number, part in enumerate(map(slice, edges, edges[1:]), 1):
        core = Core(
            name=f"neurons {number}",
            decay_u=neurons.decay_u[part],
            decay_v=DECAY_V,
            refractory=REFRACTORY,
            threshold=neurons.threshold[part],
            bias=neurons.bias[part],
            banks=[Bank("host", lines, rows[:, part], lines // LINES)],
        )
        placed.append((part, core))
    return placed


def _largest_core(rows: int, what: str) -> int:
    """Return the most neurons that one core can give `rows` weights each."""
    require_room(what, "bits of synapse memory", rows * row_bits(1), MAX_SYNAPSE_BITS, "on a core")
    return max(s for s in range(1, _CORE_NEURONS + 1) if rows * row_bits(s) <= MAX_SYNAPSE_BITS)


def _shared_error(weights: Weights, change: Array) -> float:
    """Return the part of `change`, (n, columns) in drive per spike, that would be decoded."""
    shared = weights.mixing @ np.linalg.lstsq(weights.mixing, change, rcond=1e-6)[0]
    typical_spikes_per_step = TOP_RATE * DT / 2
    return float(np.sqrt((shared**2).sum(1).mean()) * typical_spikes_per_step)


def open_loop(weights: Weights, neurons: Neurons) -> Wiring:
    """Return the wiring for weights with no feedback."""
    units = _input_units(weights, neurons)
    rows = _channel_rows(weights, neurons, units)
    placed = _neuron_cores(neurons, rows, _largest_core(len(rows), "the inputs"))
    return Wiring("open loop", [core for _, core in placed], len(placed), units, 0.0)


def full(weights: Weights, neurons: Neurons) -> Wiring:
    """Return the wiring with a weight for each pair of neurons, and a relay for each neuron."""
    n = len(neurons.bias)
    units = _input_units(weights, neurons)
    rows = _channel_rows(weights, neurons, units)
    require_room("full weights", "input axons", n + len(rows) * LINES, MAX_AXONS, "on a core")
    placed = _neuron_cores(neurons, rows, _largest_core(n + len(rows), "full weights"))
    exact = (weights.mixing @ weights.decoders).T / DT / neurons.drive_step
    shift = int(_halvings(np.abs(exact).max()))
    require_room("full weights", "as a weight exponent", shift - 1, _MAX_EXPONENT, "on a core")
    mantissas = _dither(exact / 2**shift)
    relays: list[Core] = []
    for part, source in placed:
        # Each relay has an output axon to every core of neurons.
        count = part.stop - part.start
        n_relay_cores = ceil_divide(count * len(placed), MAX_AXONS)
        for senders in np.array_split(np.arange(count), n_relay_cores):
            relay = _relay_core(f"relays {len(relays) + 1}", source, senders)
            relays.append(relay)
            axons = np.arange(len(senders))
            for targets, core in placed:
                block = mantissas[part][senders, targets]
                core.banks.append(Bank(relay.name, axons, block, axons, shift))
    loss = _shared_error(weights, (mantissas * 2**shift - exact).T * neurons.drive_step)
    return Wiring("full", [*(core for _, core in placed), *relays], len(placed), units, loss)


def _relay_core(name: str, source: Core, senders: Array) -> Core:
    """Return a core whose compartments repeat the spikes of `senders`, one step later."""
    count = len(senders)
    weights = np.full((count, 1), _RELAY_WEIGHT)
    return Core(
        name=name,
        decay_u=np.full(count, MAX_DECAY),
        decay_v=MAX_DECAY,
        refractory=1,
        threshold=np.full(count, _RELAY_THRESHOLD * QUANTUM),
        bias=np.zeros(count, np.int64),
        banks=[Bank(source.name, senders, weights, np.arange(count), diagonal=True)],
    )


def factorized(weights: Weights, neurons: Neurons) -> Wiring:
    """Return the wiring with a few decode neurons for each channel.

    They form a sigma-delta modulator. Each keeps the channel's running sum in its current, which
    hardly decays, and has no membrane of its own; thresholds differ by one unit, and each spike
    takes exactly one unit off all their sums. So the stage has unit gain, no filter and one step of
    delay, where a reset would lose the overshoot.
    """
    what = "factorized weights"
    n = len(neurons.bias)
    decoders = weights.decoders / DT
    units = _input_units(weights, neurons)
    active = np.flatnonzero(decoders.any(1) & weights.mixing.any(0))
    # All neurons of one sign never fire at their top rate together, so this bound leaves room.
    one_sign = np.maximum(decoders.clip(0).sum(1), -decoders.clip(None, 0).sum(1))
    peak = (one_sign * TOP_RATE * DT)[active]
    largest_unit = MAX_MANTISSA * neurons.drive_step / np.abs(weights.mixing[:, active]).max(0)
    levels = max(_MIN_DECODE_NEURONS, int(np.ceil((peak / largest_unit).max())))
    units[active] = np.clip(peak / levels, units[active], largest_unit)

    per_channel = 2 * levels
    require_room(what, "input axons", n + per_channel, MAX_AXONS, "on a decode core")
    fit_in_memory = _largest_core(n + _CORE_NEURONS // 2, what)
    channels_per_core = max(min(fit_in_memory, MAX_AXONS - n) // per_channel, 1)
    groups: list[Array] = np.array_split(active, ceil_divide(len(active), channels_per_core))
    for group in groups:
        units[group] *= _to_fill_mantissas(decoders[group] / units[group, None], levels)
    rows = _channel_rows(weights, neurons, units)
    core_size = min(_largest_core(len(rows), what), MAX_AXONS // len(groups))
    placed = _neuron_cores(neurons, rows, core_size)
    rounded = np.zeros_like(decoders)
    stages: list[Core] = []
    for group in groups:
        stage, rounded[group] = _decode_core(
            len(stages), decoders[group] / units[group, None], levels, placed
        )
        stages.append(stage)
        # Each decode neuron uses the row of the input lines for its channel and sign.
        row_of: Array = np.repeat((2 * group[:, None] + [0, 1]).ravel(), levels)
        distinct, position = np.unique(row_of, return_inverse=True)
        for part, core in placed:
            senders = np.arange(len(row_of))
            core.banks.append(Bank(stage.name, senders, rows[distinct, part], position))
    mixing = rows[::2].T * neurons.drive_step
    loss = _shared_error(weights, mixing @ rounded - weights.mixing @ decoders)
    return Wiring("factorized", [*(core for _, core in placed), *stages], len(placed), units, loss)


def _unit_weights(decoders: Array, levels: int) -> tuple[Array, int]:
    """Return the weight of one unit on each channel of a decode core, as mantissas and a shift.

    It is as large as lets the decoders fit, and is itself an exact weight.
    """
    largest = np.clip(MAX_MANTISSA / np.abs(decoders).max(1), 2, _MAX_DECODE_SUM / levels)
    shift = int(_halvings(largest.max()))
    return np.maximum(np.floor(largest / 2**shift + 1e-9), 1).astype(np.int64), shift


def _to_fill_mantissas(decoders: Array, levels: int) -> Array:
    """Return the factor on each channel's unit that gives its largest decoder the top mantissa.

    Decoders that come rounded to 8 bits then stay exact. On a slightly different step they would
    keep their integers, and so all share one error of gain.
    """
    unit_mantissa, shift = _unit_weights(decoders, levels)
    factor = np.abs(decoders).max(1) * (unit_mantissa << shift) / MAX_MANTISSA
    # A channel whose decoders are far smaller than its inputs keeps the unit that those need.
    return np.where((factor > 0.9) & (factor < 1), factor, 1)


def _decode_core(
    index: int, decoders: Array, levels: int, sources: list[tuple[slice, Core]]
) -> tuple[Core, Array]:
    """Return a decode core for `decoders`, (channels, n) in units per spike, and their rounding."""
    unit_mantissa, shift = _unit_weights(decoders, levels)
    unit = unit_mantissa << shift
    mantissas = np.round(decoders * unit[:, None]).clip(-MAX_MANTISSA, MAX_MANTISSA)

    # What each compartment stands for.
    channel = np.repeat(np.arange(len(decoders)), 2 * levels)
    sign = np.tile(np.repeat([1, -1], levels), len(decoders))
    level = np.tile(np.arange(levels), 2 * len(decoders))

    name = f"decoders {index + 1}"
    incoming = (sign * mantissas[channel].T).astype(np.int64)
    banks = [
        Bank(core.name, np.arange(len(core.bias)), incoming[part], np.arange(len(core.bias)))
        for part, core in sources
    ]
    same_channel = channel[:, None] == channel
    subtraction = np.where(same_channel, -np.outer(sign, sign) * unit_mantissa[channel], 0)
    compartments = np.arange(len(channel))
    banks.append(Bank(name, compartments, subtraction, compartments, shift))
    core = Core(
        name=name,
        decay_u=np.zeros_like(compartments),
        decay_v=MAX_DECAY,
        refractory=1,
        # The membrane keeps 1/4096 of its past; a low threshold keeps that small.
        threshold=np.full(len(compartments), QUANTUM),
        bias=to_bias(QUANTUM - (level + 0.5) * QUANTUM * unit[channel]),
        banks=banks,
    )
    return core, mantissas / unit[:, None]


def input_spikes(inputs: Array, units: Array) -> tuple[list[Array], int]:
    """Return the lines that spike in each step, and the most steps by which an input fell behind.

    Running sums are rounded, so whole multiples of a unit are exact and nothing is ever lost.
    """
    wanted = np.round(np.cumsum(inputs / units, 0)).clip(-1e15, 1e15).astype(np.int64)
    sent = np.zeros(len(units), np.int64)
    lines = []
    backlog = 0
    for total in wanted:
        count = np.clip(total - sent, -LINES, LINES)
        sent += count
        backlog = max(backlog, int(np.abs(total - sent).max(initial=0)))
        by_sign = np.stack([count, -count], 1)
        lines.append(np.flatnonzero(np.arange(LINES) < by_sign[:, :, None]))
    return lines, backlog // LINES
