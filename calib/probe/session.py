"""The pipeline's only way to a device. It keeps within the device's limits, and checkpoints."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from calib.base.arrays import Array, take
from calib.base.errors import InputError
from calib.model.calibration import Calibration, MadeForBoard
from calib.model.configuration import Configuration, describe, hash_of
from calib.model.ids import rows_for
from calib.model.knob_settings import KnobSettings
from calib.model.measurements import Spectrum
from calib.probe.allowance import Allowance
from calib.probe.driver import CrossbarRun, Driver
from calib.probe.feed_runs import FeedRun, FeedRuns
from calib.probe.pieces import Piece, cut_up, end_to_end, split_run, too_long_error
from calib.probe.time_scale import find_time_scale, synapses_time_scale
from calib.probe.whole_runs import WholeRuns
from devices.connection_table import ConnectionTable
from devices.contract import Crossbar, Device, Spikes, Weights
from devices.data_sheets import DeviceInfo
from devices.rounding import mixing_step, round_mixing
from devices.spike_loss import run_load_test

# Until they are measured, the slowest synapses are taken to be this much slower than stated.
_ASSUMED_SPREAD = 2.0
# At this time scale, a whole calibration drives the chip for less time than a costly call takes.
_FAST_SCALE = 0.01
_AMPLE_EFFORT = 2.0
# What a calibration finds out about a device, and later jobs take over from its files.
_FOUND_FIELDS = ("max_spikes", "max_spike_rate", "time_scale")


class Checkpoint(Protocol):
    """Somewhere to keep measurements, so that an interrupted job need not repeat them."""

    def recall(self, request: tuple[Any, ...], kind: type, measure: Callable[[], Any]) -> Any:
        """Return the stored result of `request`; or call `measure`, and store what it returns."""


class Spent(NamedTuple):
    """Seconds of chip time, and the calls to the driver that drove the chip."""

    chip_time: float
    calls: int

    def since(self, earlier: "Spent") -> dict[str, Any]:
        """Return what was spent in between, by name."""
        return {name: now - then for name, now, then in zip(self._fields, self, earlier)}


class Session:
    """An open device.

    Attributes
    ----------
    slowest_lag : of the synapses, in seconds, as far as is known; pieces of a run overlap by it
    lost_share : of spikes that the readout was seen to drop at random
    knob_settings : under which it runs; None if it has no knobs
    """

    def __init__(self, device: Device | Crossbar, spec: str = "") -> None:
        self._driver = Driver(device)
        self._runs = WholeRuns(self._driver)
        self._feed_runs = FeedRuns(self._driver)
        self._identity = (spec, device.info)
        self._checkpoint: Checkpoint | None = None
        self._allowance: Allowance | None = None
        self._steps_recalled = 0
        self._bus_was_tested = False
        self.slowest_lag = _ASSUMED_SPREAD * self.info.nominal_tau
        self.lost_share = 0.0
        self.knob_settings: KnobSettings | None = None
        self._stated_taus = self.info.nominal_taus
        # A device that the caller opened may have been left with any codes.
        self.turn_knobs(KnobSettings.defaults(self.info))

    def turn_knobs(
        self,
        settings: KnobSettings | None,
        made_for: DeviceInfo | None = None,
        configuration: Configuration | None = None,
    ) -> None:
        """Run under these settings from now on; they are in the device's order of neurons.

        The driver is offered the `configuration` that it once had under them.
        """
        codes = {} if settings is None else settings.for_device(self.info, made_for or self.info)
        self._driver.set_knobs(codes, configuration)
        by_neuron = [
            codes[knob.name][knob.group_of_each(self.info.n_neurons)] for knob in self.info.knobs
        ]
        taus = settings.taus if settings is not None and codes else None
        if not np.array_equal(taus, self.knob_settings and self.knob_settings.taus):  # type: ignore[arg-type]
            self._expect_taus(self._stated_taus if taus is None else taus)
        names = np.array(list(codes))
        self.knob_settings = (
            KnobSettings(names, np.column_stack(by_neuron), taus) if codes else None
        )

    def leave_knobs_at(self, settings: KnobSettings | None) -> None:
        """Set the chip's knobs now. `turn_knobs` waits for the next run, and none may come."""
        self.turn_knobs(settings)
        self._driver.apply_knobs()

    def _expect_taus(self, taus: Array) -> None:
        """Have probes suit these time constants, in the chip's seconds."""
        info = self.info.with_taus(taus * self.info.speedup)
        self._driver.learn(nominal_tau=info.nominal_tau, crossbar=info.crossbar)
        self.slowest_lag = _ASSUMED_SPREAD * info.nominal_tau

    def start_from(self, stored: MadeForBoard | None) -> None:
        """Take the settings of a calibration, or else the defaults, to measure the chip anew."""
        if stored is None:
            self.turn_knobs(KnobSettings.defaults(self.info))
        elif stored.knob_settings is None:
            self.turn_knobs(KnobSettings.defaults(self.info), None, stored.configuration)
        else:
            rows = rows_for(self.ids, stored.ids, "the stored settings")
            self.turn_knobs(take(stored.knob_settings, rows), stored.info, stored.configuration)

    def take_settings_of(self, stored: MadeForBoard) -> None:
        """Run under the settings of a calibration or of weights, or refuse if the chip cannot."""
        self.start_from(stored)
        if stored.configuration and hash_of(self.configuration) != hash_of(stored.configuration):
            raise InputError(
                f'board "{self.info.board_id}" was calibrated under the analog configuration '
                f"{describe(stored.configuration)}, but now has {describe(self.configuration)}. "
                "Open it with the earlier one, or calibrate it again."
            )

    @property
    def configuration(self) -> Configuration | None:
        """The chip's analog configuration, if its driver states one."""
        return self._driver.configuration

    @contextmanager
    def in_time_of(self, made_for: DeviceInfo) -> Iterator[None]:
        """State `info`, and all other times, in the seconds of some weights or of a calibration."""
        before = self.info.speedup
        self._set_speedup(made_for.speedup)
        try:
            yield
        finally:
            self._set_speedup(before)

    def _set_speedup(self, speedup: float) -> None:
        self.slowest_lag *= speedup / self.info.speedup
        self._driver.set_speedup(speedup)

    @property
    def info(self) -> DeviceInfo:
        """The data sheet, with the limits and the time scale that have been found."""
        return self._driver.info

    @property
    def chip_time(self) -> float:
        """The seconds for which the chip has been driven, before an interruption too."""
        return (self._driver.steps_played + self._steps_recalled) * self.info.dt

    def in_real_time(self, seconds: float) -> float:
        """Return so many of the present seconds, as a clock beside the chip would count them."""
        return seconds / self.info.speedup

    @property
    def spent(self) -> Spent:
        """The chip time and the calls so far."""
        return Spent(self.chip_time, self._driver.calls)

    @property
    def runs_in_a_call(self) -> int:
        """The most runs that one call takes."""
        return self._driver.runs_in_a_call

    @property
    def has_time_to_spare(self) -> bool:
        """Whether chip time is nearly free: the chip is accelerated, and its calls are costly."""
        info = self.info.at_speedup(1)
        scale = info.time_scale or synapses_time_scale(info)
        return self._driver.takes_many_runs and scale <= _FAST_SCALE

    @property
    def usual_effort(self) -> float:
        """What a calibration's effort is multiplied by."""
        return _AMPLE_EFFORT if self.has_time_to_spare else 1.0

    @cached_property
    def ids(self) -> Array:
        """(n,) the hardware's name for each neuron, as text."""
        ids = self.info.hardware_ids
        return np.array([str(i) for i in (range(self.info.n_neurons) if ids is None else ids)])

    def recall_findings(self, earlier: DeviceInfo) -> None:
        """Take over what an earlier calibration found, where nothing newer is known."""
        earlier = earlier.at_speedup(self.info.speedup)
        unknown = [name for name in _FOUND_FIELDS if getattr(self.info, name) is None]
        self._driver.learn(**{name: getattr(earlier, name) for name in unknown})
        now, then = self.info.crossbar, earlier.crossbar
        if now and then and now.rows_per_group and now.row_groups == then.row_groups:
            rows = min(now.rows_per_group, then.rows_per_group or now.rows_per_group)
            self._driver.learn(crossbar=replace(now, rows_per_group=rows))

    def with_present_limits(self, calibration: Calibration) -> Calibration:
        """Return a crossbar's calibration with the limits that the device now has."""
        now, then = (
            self.info.at_speedup(calibration.info.speedup).crossbar,
            calibration.info.crossbar,
        )
        if now is None or then is None:
            return calibration
        if (
            now.bad_slots is not None
            and (weight_map := calibration.weight_map)
            and now.n_slots == then.n_slots
        ):
            is_bad = now.bad_slots[rows_for(calibration.ids, self.ids, "the device")]
            weight_map = replace(weight_map, slot_factors=weight_map.slot_factors * ~is_bad)
            calibration = replace(calibration, weight_map=weight_map)
        limits = replace(now, receptors=then.receptors)
        if limits == then or limits.n_slots != then.n_slots:
            return calibration
        return replace(calibration, info=replace(calibration.info, crossbar=limits))

    def test_bus(self) -> bool:
        """Load the readout, once. Return whether that showed a limit that was not yet known.

        The same test shows how fast the neurons fire, and so gives the chip's time scale.
        """
        if self._bus_was_tested or self.info.crossbar is not None:
            return False
        self._bus_was_tested = True
        found = run_load_test(self._run_steady, self.info)
        self.learn_time_scale(found.neuron_rate)
        known = self.info.max_spike_rate or np.inf
        is_new = found.bus_rate is not None and found.bus_rate < 0.9 * known
        if is_new:
            self._driver.learn(max_spike_rate=float(f"{found.bus_rate:.2g}"))
        self._runs.expect_rate(found.neuron_rate)
        return is_new

    def learn_time_scale(self, neuron_rate: float) -> None:
        """Settle the chip's time scale, if that is open, from how fast its neurons can fire."""
        if self.info.time_scale is None:
            self._driver.learn(time_scale=find_time_scale(self.info, neuron_rate))

    def _run_steady(self, drives: Array, steps: int) -> Spikes:
        return self._measure(
            Spikes, (drives,), steps, partial(self._driver.run_steady, drives, steps)
        )

    def usage(self, weights: Weights | ConnectionTable) -> dict[str, Any]:
        """Program `weights`, and return what the device says that they take, if it says."""
        return self._driver.usage(weights)

    def representable(self, levels: Array) -> Array:
        """Round positive probe weights as the device will, but none to zero.

        A gain that is misread through rounded weights would be costly.
        """
        rounded = round_mixing(self.info, levels[:, None])[:, 0]
        return np.maximum(rounded, mixing_step(self.info, levels))

    @contextmanager
    def measuring(self, checkpoint: Checkpoint | None, allowance: Allowance) -> Iterator[None]:
        """Keep measurements in `checkpoint`, take those that it has, and limit their time."""
        self._checkpoint = checkpoint
        self._allowance = allowance
        try:
            yield
        finally:
            self._checkpoint = self._allowance = None

    def can_afford(self, steps: int) -> bool:
        """Return whether the allowance has room for a run of so many steps."""
        duration = steps * self.info.dt
        allowance = self._allowance
        return allowance is None or allowance.allows(self.info, duration, self._runs.groups)

    def plan(self, steps: int, passes: int) -> None:
        """Count a stimulus against the allowance, before it is played `passes` times."""
        if self._allowance is not None:
            pieces = split_run(steps, self.info.max_steps, self._memory) or [Piece(0, 0, steps)]
            overhead = sum(piece.end - piece.start for piece in pieces) / steps
            self._allowance.spend(self.info, steps * self.info.dt, passes * overhead)

    @property
    def _memory(self) -> float:
        return self.slowest_lag / self.info.dt

    def run(self, weights: Weights, inputs: Array) -> Spikes:
        """Return the spikes for `inputs`, (steps, m), through weights that have no feedback.

        Each neuron's spikes are in time order.
        """
        self.plan(len(inputs), self._runs.groups)
        play = partial(self._runs.open_loop, weights, inputs, self._memory)
        return self._measure(Spikes, (weights.mixing, inputs), len(inputs), play)

    def run_loop(self, weights: Weights, inputs: Array, memory: float) -> Spikes:
        """Return the spikes of a loop that forgets its state with the time constant `memory`."""
        return self._runs.closed_loop(weights, inputs, max(memory / self.info.dt, self._memory))

    def play_feeds(self, runs: Iterable[FeedRun]) -> Iterator[Spikes]:
        """Yield a crossbar's spikes in each run. The runs of one call are one measurement."""

        def describe(run: FeedRun) -> tuple[int, tuple]:
            return len(run.shares), (*itertools.chain(*run.feeds), run.shares)

        return self._in_calls(runs, describe, self._feed_runs.play, lambda: self._feed_runs.passes)

    def play(self, runs: Iterable[CrossbarRun]) -> Iterator[Spikes]:
        """Yield a crossbar's spikes for each run of a network, which cannot be split."""
        return self._feed_runs.whole(runs)

    def play_once(self, runs: Iterable[CrossbarRun]) -> Iterator[Spikes]:
        """Yield the same as part of a calibration, which counts their time and checkpoints them."""

        def describe(run: CrossbarRun) -> tuple[int, tuple]:
            return run.steps, (*run.table[:4], run.inputs.steps, run.inputs.neurons)

        return self._in_calls(runs, describe, self.play, lambda: 1)

    def _in_calls(
        self, runs: Iterable, describe: Callable, play: Callable, passes: Callable[[], int]
    ) -> Iterator[Spikes]:
        """`describe` gives a run's steps, and the arrays by which a checkpoint knows it."""

        def measure(batch: list, lengths: list[int]) -> Spikes:
            return end_to_end(list(play(batch)), lengths)

        runs = iter(runs)
        while batch := list(itertools.islice(runs, self.runs_in_a_call)):
            lengths, arrays = map(list, zip(*map(describe, batch)))
            for steps in lengths:
                self.plan(steps, passes())
            request, whole = tuple(itertools.chain(*arrays)), partial(measure, batch, lengths)
            yield from cut_up(self._measure(Spikes, request, sum(lengths), whole), lengths)

    def trace(
        self,
        weights: Weights,
        inputs: Array,
        signal: str,
        neurons: Array,
        every: int,
        reduce: Callable[[Array], Spectrum],
    ) -> Spectrum:
        """Return what `reduce` makes of a signal's rows, which are too many to keep.

        The caller plans its traces, since it alone knows how many there will be.
        """
        pieces = split_run(len(inputs), self.info.max_steps, self._memory, every)
        if pieces is None:
            raise too_long_error(self.info, len(inputs), self._memory)

        def measure() -> Spectrum:
            parts = []
            for start, kept, end in pieces:
                rows = self._driver.trace(weights, inputs[start:end], signal, neurons, every)
                parts.append(rows[(kept - start) // every :])
            return reduce(parts[0] if len(parts) == 1 else np.vstack(parts))

        request = (weights.mixing, inputs, signal, neurons, every)
        return self._measure(Spectrum, request, len(inputs), measure)

    def _measure(self, kind: type, request: tuple, steps: int, measure: Callable[[], Any]) -> Any:
        if self._checkpoint is None:
            return measure()
        played = self._driver.steps_played
        codes = () if self.knob_settings is None else (self.knob_settings.codes,)
        state = (*self._identity, *codes, hash_of(self.configuration))
        found = self._checkpoint.recall((*state, steps, *request), kind, measure)
        if self._driver.steps_played == played:
            self._steps_recalled += steps
        return found
