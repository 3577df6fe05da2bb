"""What a crossbar is programmed with, and how the host's signals become rates on its lines."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.jit import compiled
from calib.model.connections import Connections
from calib.model.weight_map import WeightMap
from devices.connection_table import ConnectionTable
from devices.data_sheets import DeviceInfo, limits_of
from devices.input_lines import top_line_rate

# An input beyond its lines' usual range drives one of them harder, up to this many times.
MAX_OVERDRIVE = 6.0


@dataclass(frozen=True, eq=False)
class Lines:
    """Input lines, numbered from 0. Line k fires at rates[k] * (1 + signs[k] * channel).

    A channel runs from -1 to 1, on lines of both signs. A line of sign 0 is a steady bias.

    Attributes
    ----------
    rates, signs, channels : (lines,)
    """

    rates: Array
    signs: Array
    channels: Array

    def rates_for(self, channels: Array) -> Array:
        """Return (steps, lines) in Hz. Past +-1 one side falls silent, and the other makes up."""
        signed = np.pad(channels, ((0, 0), (0, 1)))[:, self.channels] * self.signs
        return self.rates * np.maximum(np.maximum(1 + signed, 2 * signed), 0)

    def reach(self, top_rate: float) -> float:
        """Return the largest value of a channel that lines of this top rate can carry."""
        return min(top_rate / (2 * self.rates[self.signs != 0].max(initial=1e-300)), MAX_OVERDRIVE)


@compiled
def within(channels: Array, limit: float) -> Array:
    """Return `channels`, (steps, m), within +-`limit`. What is cut off follows when it can."""
    result = np.empty_like(channels)
    owed = np.zeros(channels.shape[1])
    for t in range(len(channels)):
        for c in range(len(owed)):
            owed[c] += channels[t, c]
            result[t, c] = min(max(owed[c], -limit), limit)
            owed[c] -= result[t, c]
    return result


@dataclass(frozen=True, eq=False)
class Wiring:
    """A crossbar's connections, and how a run of them begins: a `calib.solve.program.Program`.

    Rest is not x = 0: currents of each sign first build up at their own speeds. So a run is
    preceded by `settling_time`, which ends in a pulse that cancels the state that this leaves.

    Attributes
    ----------
    receptors, targets, sources, weights : (connections,); sources past the neurons are the lines
    pulse : (channels,) the area of that pulse, a raised cosine, in seconds
    slots : (connections,) on a chip that has slots
    """

    receptors: Array
    targets: Array
    sources: Array
    weights: Array
    lines: Lines
    settling_time: float
    pulse_length: float
    pulse: Array
    slots: Array | None = None

    def describe_size(self) -> str:
        return (
            f"{len(self.weights):,} connections, a fan-in of {self.fan_in()}, "
            f"{len(self.lines.rates)} input lines"
        )

    def facts(self) -> dict[str, float]:
        return {
            "connections": len(self.weights),
            "fan_in": self.fan_in(),
            "input_lines": len(self.lines.rates),
            "settling_time": self.settling_time,
        }

    @property
    def table(self) -> ConnectionTable:
        """The connections as the chip is programmed with them."""
        wiring = self.without_zeros()
        return ConnectionTable(*(getattr(wiring, name) for name in ConnectionTable._fields))

    def connections(self, info: DeviceInfo, weight_map: WeightMap | None) -> Connections:
        """Return the weights as the model's first stage."""
        n = info.n_neurons
        shape = (len(limits_of(info).receptors) * n, n + len(self.lines.rates))
        places = (self.receptors * n + self.targets, self.sources)
        mixing = csr_array(
            (self.effective_weights(weight_map).astype(np.float32), places), shape=shape
        )
        return Connections(eye_array(shape[1], n, format="csr"), mixing)

    def effective_weights(self, weight_map: WeightMap | None) -> Array:
        """Return (connections,), the effective weights."""
        if weight_map is None:
            return self.weights
        factors = weight_map.of_slots(self.targets, self.slots)
        return weight_map.of_levels(self.receptors, self.weights) * factors

    def host_inputs(self, channels: Array, info: DeviceInfo, dt: float) -> Array:
        """Return the lines' rates in Hz while the chip settles, and then for `channels`."""
        wanted = np.vstack([self._opening(dt), channels])
        return self.lines.rates_for(within(wanted, self.lines.reach(top_line_rate(info))))

    def _opening(self, dt: float) -> Array:
        """Return (steps, channels), what the lines carry before a run."""
        steps = max(round(self.settling_time / dt), 1)
        length = int(np.clip(round(self.pulse_length / dt), 1, steps))
        shape = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
        return np.pad(np.outer(shape / shape.sum() / dt, self.pulse), ((steps - length, 0), (0, 0)))

    def without_zeros(self) -> "Wiring":
        """Return the wiring without the connections whose weight has become zero."""
        kept = self.weights != 0
        arrays = {name: getattr(self, name) for name in ConnectionTable._fields}
        kept_arrays: dict[str, Any] = {k: x[kept] for k, x in arrays.items() if x is not None}
        return replace(self, **kept_arrays)

    def fan_in(self) -> int:
        """Return the most connections that any neuron has."""
        return int(np.bincount(self.targets[self.weights != 0]).max(initial=0))


def require_within(info: DeviceInfo, table: ConnectionTable, lines: Lines) -> None:
    """Refuse a crossbar that these connections, or their lines, would not fit."""
    limits = limits_of(info)
    if (table.slots is None) != (limits.n_slots is None):
        raise InputError(
            f"the weights were solved with{'out' * (table.slots is None)} slots, unlike board "
            f'"{info.board_id}" as it now is; calibrate it again, and solve from that.'
        )

    def require(name: str, needed: float, limit: float | None) -> None:
        if limit is not None and needed > limit:
            raise InputError(
                f'the weights need {name}={needed:g}, more than board "{info.board_id}" now '
                "has; solve them again with --device."
            )

    if count := int(table.in_bad_slots(info).sum()):
        raise InputError(
            f'{count} of the weights are in slots that board "{info.board_id}" now lists as bad; '
            "solve them again with --device."
        )
    require("n_inputs", len(lines.rates), limits.n_inputs)
    fastest = float((lines.rates * (1 + abs(lines.signs))).max())
    require("max_input_rate", fastest, 1.001 * top_line_rate(info))
    for name, needed in table.needs(limits.row_groups).items():
        require(name, needed, getattr(limits, name))
