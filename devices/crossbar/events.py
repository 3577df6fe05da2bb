"""What all emulated crossbars share: sending a spike to its targets, and gathering a run's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError
from calib.base.jit import inlined
from devices.analog.kernel import ONE
from devices.connection_table import ConnectionTable
from devices.contract import Spikes
from devices.data_sheets import CrossbarInfo

SILENCE = Spikes(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Fanout(NamedTuple):
    """Source j adds `jumps[k]` to the synapse `targets[k]`, for k from `starts[j]` to the next.

    Synapses are numbered receptor by receptor.
    """

    starts: Array
    targets: Array
    jumps: Array

    def scaled(self, factors: Array) -> "Fanout":
        """Return the jumps times a factor for each synapse, in single precision."""
        return self._replace(jumps=(self.jumps * factors[self.targets]).astype(np.float32))

    def cut(self) -> "Fanout":
        """Return a fanout through which no spike passes."""
        return self._replace(starts=np.zeros_like(self.starts))


def by_source(info: CrossbarInfo, table: ConnectionTable, jumps: Array) -> Fanout:
    """Return the fanout of connections that have these `jumps`."""
    order = np.argsort(table.sources, kind="stable")
    starts = np.searchsorted(table.sources[order], np.arange(info.n_neurons + info.n_inputs + 1))
    synapses = table.receptors * info.n_neurons + table.targets
    return Fanout(starts, synapses[order].astype(np.uint32), jumps[order])


def require_connected(fanout: Fanout | None) -> Fanout:
    """Refuse to play a chip that has no weights."""
    if fanout is None:
        raise DeviceError("no weights are connected: call connect first, and not after close.")
    return fanout


@inlined
def deliver(fanout: Fanout, source: int, currents: Array, size: np.float32 = ONE) -> None:
    """Add one spike of `source`, of this `size`, to the `currents` of its targets."""
    for k in range(fanout.starts[source], fanout.starts[source + 1]):
        currents[fanout.targets[k]] += size * fanout.jumps[k]


class Delays(NamedTuple):
    """The steps that a spike takes to its synapses: from an input line, and from a neuron."""

    lines: int
    neurons: int

    @classmethod
    def of(cls, delay: float, neuron_delay: float | None, dt: float) -> "Delays":
        """Return the delays for these seconds. Without one of their own, neurons have `delay`."""
        return cls(round(delay / dt), round((delay if neuron_delay is None else neuron_delay) / dt))


class InFlight(NamedTuple):
    """A ring of the spikes that are on their way, with a row for each step.

    Attributes
    ----------
    neurons : (delay + 1, n), those that fired
    counts : (delay + 1,), how many those are
    """

    neurons: Array
    counts: Array


@inlined
def arriving(ring: InFlight, step: int, fired: Array) -> Array:
    """Send off the spikes of the neurons that have just `fired`. Return those that now arrive."""
    newest, oldest = step % len(ring.counts), (step + 1) % len(ring.counts)
    ring.counts[newest] = len(fired)
    for j in range(len(fired)):
        ring.neurons[newest, j] = fired[j]
    return ring.neurons[oldest, : ring.counts[oldest]]


def collect_spikes(
    advance: Callable[..., tuple[int, int]],
    chip: tuple[Any, ...],
    n: int,
    inputs: Spikes,
    steps: int,
    delays: Delays,
) -> Spikes:
    """Return the spikes of `n` neurons in a run.

    ``advance(step, input_steps, input_sources, in_flight, *chip, buffer)`` steps until the end, or
    until the buffer is nearly full. It returns the next step and the number of spikes written.
    """
    depth = delays.neurons + 1
    in_flight = InFlight(np.zeros((depth, n), np.int32), np.zeros(depth, np.int64))
    sources = inputs.steps + delays.lines, inputs.neurons + n, in_flight
    buffer = np.empty((2, 64 * n + 2**18), np.int32)
    pieces, step = [buffer[:, :0]], 0
    while step < steps:
        step, count = advance(step, *sources, *chip, buffer)
        pieces.append(buffer[:, :count].copy())
    return Spikes(*np.concatenate(pieces, axis=1))
