"""Getting every spike of a run from a device with short runs, a small buffer or a narrow bus."""

import math

import numpy as np

from calib.base.arrays import Array, join
from calib.base.errors import DeviceError
from calib.probe.driver import Driver
from calib.probe.pieces import Piece, shortest_piece, split_run, too_long_error
from devices.contract import Spikes, Weights
from devices.data_sheets import DeviceInfo
from devices.spike_loss import fills_buffer, find_cut, looks_cut_short, silencing_drive

# With the loop open, the bus is loaded up to this share, since spikes also come in bunches.
_OPEN_LOOP_LOAD = 0.55
# A closed loop only loses spikes on their way to the output, which matters less.
_CLOSED_LOOP_LOAD = 0.9
# Pieces aim for this share of the buffer.
_BUFFER_AIM = 0.75
_MAX_GROUPS = 64
# Neurons that must stay silent get this many time constants to stop firing.
_SILENCING_TAUS = 2


def silenced_neurons(mixing: Array, info: DeviceInfo) -> Array:
    """Return (n,), True for those that weights leave out, but that would crowd a narrow bus."""
    return ~np.any(mixing, axis=1) & (info.max_spike_rate is not None)


def with_silencing(weights: Weights, members: Array, info: DeviceInfo) -> Weights:
    """Return weights with a last channel which, held at 1, silences all but the `members`."""
    silencing = np.where(members, 0, silencing_drive(info))
    return Weights(
        np.pad(weights.decoders, ((0, 1), (0, 0))),
        np.column_stack([weights.mixing * members[:, None], silencing]),
    )


def silencing_steps(info: DeviceInfo) -> int:
    """Return for how long that channel is on before a run begins."""
    return info.steps(_SILENCING_TAUS * info.nominal_tau)


class _Overloaded(Exception):
    """There are `excess` times as many spikes as `limit` allows."""

    def __init__(self, excess: float, limit: str) -> None:
        self.excess = excess
        self.limit = limit


class WholeRuns:
    """Plays runs in as many pieces, and groups of neurons, as the device's limits make it take.

    Attributes
    ----------
    groups : into which an open loop's neurons are split, by what has been seen so far
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.groups = 1
        self._densest = 0.0  # The most spikes a step in any run that filled the buffer.
        self._longest_whole = 0
        self._largest_whole = 0

    def open_loop(self, weights: Weights, inputs: Array, memory: float) -> Spikes:
        """Return the spikes of weights without feedback. `memory` is in steps."""
        n = self._driver.info.n_neurons
        while True:
            try:
                members = [np.arange(n) % self.groups == group for group in range(self.groups)]
                return _joined(
                    [self._only(m, weights, inputs, memory, _OPEN_LOOP_LOAD) for m in members]
                )
            except _Overloaded as overload:
                self._use_more_groups(overload)

    def closed_loop(self, weights: Weights, inputs: Array, memory: float) -> Spikes:
        """Return the spikes of a loop, which all of its neurons must take part in at once."""
        info = self._driver.info
        members = ~silenced_neurons(weights.mixing, info)
        # How fast other weights filled the buffer says nothing of these.
        densest, self._densest = self._densest, 0.0
        try:
            return self._only(members, weights, inputs, memory, _CLOSED_LOOP_LOAD)
        except _Overloaded as overload:
            remedy = (
                "Calibrate the board again and solve anew, so that fewer neurons are used"
                if "bus" in overload.limit
                else "Shorten the task or the input, or use fewer neurons"
            )
            raise DeviceError(
                f'board "{info.board_id}" loses spikes with these weights: {overload.limit}. '
                f"{remedy}."
            ) from None
        finally:
            self._densest = densest

    def expect_rate(self, neuron_rate: float) -> None:
        """Start from enough groups for neurons that fire at this rate, in Hz."""
        info = self._driver.info
        if info.max_spike_rate is not None:
            excess = info.n_neurons * neuron_rate / (_OPEN_LOOP_LOAD * info.max_spike_rate)
            self.groups = int(np.clip(np.ceil(excess), self.groups, self._most_groups))

    @property
    def _most_groups(self) -> int:
        return min(self._driver.info.n_neurons, _MAX_GROUPS)

    def _use_more_groups(self, overload: _Overloaded) -> None:
        if self.groups >= self._most_groups:
            raise DeviceError(
                f'board "{self._driver.info.board_id}" loses spikes even with its neurons in '
                f"{self.groups} groups: {overload.limit}. Mend its readout, or open fewer neurons."
            ) from None
        more = math.ceil(self.groups * max(overload.excess, 1.2))
        self._densest *= self.groups / more
        self.groups = min(more, self._most_groups)

    def _only(
        self, members: Array, weights: Weights, inputs: Array, memory: float, max_load: float
    ) -> Spikes:
        """Return the spikes of `members`, (n,) booleans, with all other neurons held silent."""
        if members.all():
            return self._in_pieces(weights, inputs, memory, max_load)
        info = self._driver.info
        weights, wait = with_silencing(weights, members, info), silencing_steps(info)
        inputs = np.pad(np.pad(inputs, ((wait, 0), (0, 0))), ((0, 0), (0, 1)), constant_values=1)
        spikes = self._in_pieces(weights, inputs, memory, max_load)
        kept = members[spikes.neurons] & (spikes.steps >= wait)
        return Spikes(spikes.steps[kept] - wait, spikes.neurons[kept])

    def _in_pieces(self, weights: Weights, inputs: Array, memory: float, max_load: float) -> Spikes:
        while True:
            parts = []
            for start, kept, end in self._split(len(inputs), memory):
                spikes = self._driver.run(weights, inputs[start:end])
                if self._was_cut(spikes, end - start):
                    break
                self._require_room_on_bus(spikes, max_load)
                if start:
                    wanted = spikes.steps >= kept - start
                    spikes = Spikes(spikes.steps[wanted] + start, spikes.neurons[wanted])
                parts.append(spikes)
            else:
                return _joined(parts)

    def _split(self, steps: int, memory: float) -> list[Piece]:
        info = self._driver.info
        pieces = split_run(steps, info.max_steps, memory)
        if pieces is None:
            raise too_long_error(info, steps, memory)
        if info.max_spikes is None or not self._densest:
            return pieces
        fitting = int(_BUFFER_AIM * info.max_spikes / self._densest)
        pieces = split_run(steps, min(fitting, info.max_steps or fitting), memory)
        if pieces is None:
            excess = min(shortest_piece(memory), steps) / max(fitting, 1)
            raise _Overloaded(
                excess, f"its buffer is full after {info.max_spikes:,} spikes in a run"
            )
        return pieces

    def _was_cut(self, spikes: Spikes, steps: int) -> bool:
        """Return whether the run lost its start or its end, and remember the limit if so."""
        driver = self._driver
        count = len(spikes.steps)
        is_full = fills_buffer(spikes, driver.info)
        is_untried = steps > self._longest_whole or count >= self._largest_whole
        if not is_full and is_untried and looks_cut_short(spikes, steps, driver.info):
            found = find_cut(driver.run_steady, driver.info, spikes, steps)
            driver.learn(**found)
            if "max_steps" in found:
                return True
            is_full = "max_spikes" in found
        if is_full:
            self._densest = max(count / (int(np.ptp(spikes.steps)) + 1), 1.1 * self._densest)
        else:
            self._longest_whole = max(self._longest_whole, steps)
            self._largest_whole = max(self._largest_whole, count + 1)
        return is_full

    def _require_room_on_bus(self, spikes: Spikes, max_load: float) -> None:
        info = self._driver.info
        if info.max_spike_rate is None:
            return
        window = silencing_steps(info)
        counts = np.bincount(spikes.steps // window)[1:]  # Others fall silent in the first.
        peak = np.quantile(counts, 0.98) if len(counts) else 0
        load = peak / (window * info.dt) / info.max_spike_rate
        if load > max_load:
            limit = f"its bus carries only about {info.max_spike_rate:,.0f} spikes a second"
            raise _Overloaded(load / max_load * 1.1, limit)


def _joined(parts: list[Spikes]) -> Spikes:
    return parts[0] if len(parts) == 1 else join(parts)
