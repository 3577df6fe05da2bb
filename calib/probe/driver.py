"""Calls to a driver: each is checked, and tried again if it fails."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import (
    CalibError,
    DeviceError,
    DeviceLostError,
    InputError,
    error_summary,
    is_interruption,
)
from calib.base.progress import warn
from calib.model.configuration import Configuration, hash_of
from calib.probe.refusals import NetworkRefusedError
from devices.arguments import require_channels
from devices.connection_table import ConnectionTable
from devices.contract import Crossbar, Device, Run, Spikes, Weights
from devices.data_sheets import data_sheet, limits_of
from devices.factories import configuration_of, offer_configuration, takes_many_runs
from devices.input_scaling import within_input_limit
from devices.replies import checked_replies, checked_rows, checked_spikes

# Seconds to wait before each further try of a call that failed.
_PAUSES = (0.1, 0.3, 1.0)
# One call takes at most so many runs, with so many weights in all.
_MAX_RUNS, _MAX_WEIGHTS = 64, 2**24
# After a refusal, networks get this share of the rows that it needed.
_FEWER_ROWS = 0.8
# A run that only shows whether a network is taken has so many steps.
_BRIEF_STEPS = 16
_SILENCE = Spikes(np.zeros(0, int), np.zeros(0, int))
# These would only fail again.
_LASTING_FAULTS = (
    DeviceLostError,
    SystemExit,
    TypeError,
    AttributeError,
    NameError,
    LookupError,
    NotImplementedError,
    AssertionError,
)


class CrossbarRun(NamedTuple):
    """A run of a crossbar, from rest."""

    table: ConnectionTable
    inputs: Spikes
    steps: int


class Driver:
    """An open device.

    Attributes
    ----------
    info : its data sheet, with whatever has been found out since. Weights are in its seconds.
    steps_played, calls : so far. Only calls that drive the chip count.
    takes_many_runs : whether the driver has `play_many`
    """

    def __init__(self, device: Device | Crossbar) -> None:
        self._device: Any = device
        self._deployed: Weights | ConnectionTable | None = None
        self.info = data_sheet(device.info)
        self.steps_played = self.calls = 0
        self.takes_many_runs = takes_many_runs(device)
        self._settings: dict[str, Array] = {}
        self._settings_are_due = self._knows_configuration = False
        self._offered: Configuration | None = None
        self._configuration: Configuration | None = None

    def set_knobs(self, settings: dict[str, Array], offered: Configuration | None = None) -> None:
        """Have these codes set before the next call, with a configuration that they once had."""
        is_same = self._settings.keys() == settings.keys() and all(
            np.array_equal(codes, self._settings[name]) for name, codes in settings.items()
        )
        if not is_same or (offered is not None and hash_of(offered) != hash_of(self._offered)):
            self._settings, self._offered = settings, offered
            self._settings_are_due, self._knows_configuration = True, False

    @property
    def configuration(self) -> Configuration | None:
        """The analog configuration for the present codes, if the driver states one."""
        if not self._knows_configuration and hasattr(self._device, "get_configuration"):
            with self._as_device_errors("get_configuration"):
                self._deploy(None)
                data = configuration_of(self._device)
            self._configuration = None if data is None else Configuration.of(data)
            self._knows_configuration = True
        return self._configuration

    def apply_knobs(self) -> None:
        """Set the codes now, since no further call may come."""
        self._settings_are_due = True
        with self._as_device_errors("set_knobs"):
            self._deploy(None)

    def learn(self, **found: Any) -> None:
        """Add to the data sheet."""
        self.info = replace(self.info, **found)

    def set_speedup(self, speedup: float) -> None:
        """Count time as a model does that runs so many times faster than real time."""
        if speedup != self.info.speedup:
            self.info = self.info.at_speedup(speedup)
            self._deployed = None

    def usage(self, weights: Weights | ConnectionTable) -> dict[str, Any]:
        """Program `weights`, and return what the device says that they take, if it says."""
        tables = [weights] if isinstance(weights, ConnectionTable) else []
        with self._noticing_refusal(tables), self._as_device_errors("deploy"):
            self._deploy(weights)
            if tables and limits_of(self.info).row_groups:  # A router may wait for a run.
                self._play_briefly()
            return dict(getattr(self._device, "usage", dict)())

    def run(self, weights: Weights, inputs: Array) -> Spikes:
        """Return the spikes of one call, each neuron's in time order."""
        weights, inputs = within_input_limit(self.info, weights, inputs)
        check = partial(checked_spikes, n_steps=len(inputs), info=self.info)
        return self._play("run", weights, len(inputs), check, inputs)

    @property
    def runs_in_a_call(self) -> int:
        """The most runs of a crossbar that one call takes."""
        limits, n = self.info.crossbar, self.info.n_neurons
        if limits is None or not self.takes_many_runs:
            return 1
        each = n * (3 * (limits.n_slots or 0) or len(limits.receptors) * (n + limits.n_inputs))
        return int(np.clip(_MAX_WEIGHTS // each, 1, _MAX_RUNS))

    def play_each(self, runs: Iterable[CrossbarRun]) -> Iterator[Spikes]:
        """Yield the spikes of each run, each neuron's in time order. Calls are made when needed."""
        runs = iter(runs)
        while batch := list(itertools.islice(runs, self.runs_in_a_call)):
            with self._noticing_refusal([run.table for run in batch]):
                replies = self._play_batch(batch)
            yield from replies

    def _play_batch(self, batch: list[CrossbarRun]) -> list[Spikes]:
        steps = sum(run.steps for run in batch)
        if len(batch) == 1:
            check: Any = partial(checked_spikes, n_steps=steps, info=self.info)
            return [self._play("play", batch[0].table, steps, check, batch[0].inputs, steps)]
        sent = [Run(x.table.as_array(self.info), x.inputs, x.steps) for x in batch]
        check = partial(checked_replies, runs=sent, info=self.info)
        return self._play("play_many", None, steps, check, sent)

    @contextmanager
    def _noticing_refusal(self, tables: list[ConnectionTable]) -> Iterator[None]:
        """If a call fails for good, find out whether the board's router is the cause.

        Each vendor's router fails in a way of its own. So it is told by what the board still takes.
        """
        try:
            yield
        except (DeviceError, InputError) as error:
            limits = self.info.crossbar
            if limits is None or limits.row_groups is None or not tables:
                raise
            needs = [table.needs(limits.row_groups)["rows_per_group"] for table in tables]
            fullest = tables[int(np.argmax(needs))]
            if not self._takes(fullest.only(fullest.weights == 0)) or self._takes(fullest):
                raise
            rows = int(_FEWER_ROWS * max(needs))
            self.learn(crossbar=replace(limits, rows_per_group=max(rows, 1)))
            raise NetworkRefusedError(str(error), rows) from error

    def _takes(self, table: ConnectionTable) -> bool:
        try:
            with self._as_device_errors("play"):
                self._deployed = None
                self._deploy(table)
                self._play_briefly()
        except CalibError:
            return False
        return True

    def _play_briefly(self) -> None:
        steps = min(_BRIEF_STEPS, self.info.max_steps or _BRIEF_STEPS)
        self.calls += 1
        self.steps_played += steps
        self._device.play(_SILENCE, steps)

    def run_steady(self, drives: Array, steps: int) -> Spikes:
        """Hold each neuron at its own drive, (n,), for one call."""
        return self.run(open_loop(drives), np.ones((steps, 1)))

    def trace(
        self, weights: Weights, inputs: Array, signal: str, neurons: Array, every: int
    ) -> Array:
        """Return the rows of one call."""
        shape = (ceil_divide(len(inputs), every), len(neurons))
        weights, inputs = within_input_limit(self.info, weights, inputs)
        check = partial(checked_rows, shape=shape)
        return self._play("trace", weights, len(inputs), check, inputs, signal, neurons, every)

    def _deploy(self, weights: Weights | ConnectionTable | None) -> None:
        if self._settings_are_due:
            self._deployed = None
            if self._settings:
                self._device.set_knobs({name: x.copy() for name, x in self._settings.items()})
            if self._offered is not None:
                offer_configuration(self._device, self._offered.data)
            self._settings_are_due = False
        if weights is self._deployed:
            return
        self._deployed = None
        if isinstance(weights, Weights):
            require_channels(self.info, len(weights.decoders), "this job needs")
            self._device.deploy(replace(weights, decoders=weights.decoders / self.info.speedup))
        elif weights is not None:
            weights.program(self._device)
        self._deployed = weights

    def _play(
        self,
        call: str,
        weights: Weights | ConnectionTable | None,
        steps: int,
        check: Callable,
        *arguments: Any,
    ) -> Any:
        self.steps_played += steps
        for pause in (*_PAUSES, None):
            self.calls += 1
            try:
                with self._as_device_errors(call):
                    self._deploy(weights)
                    return check(getattr(self._device, call)(*arguments))
            except DeviceError as error:
                if pause is None or isinstance(error.__cause__, _LASTING_FAULTS):
                    raise
                warn(f"{error} Trying again.")
            self._deployed = None  # It may have lost its weights, and its settings.
            self._settings_are_due = True
            time.sleep(pause)

    @contextmanager
    def _as_device_errors(self, call: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:  # A driver must not choose our exit code.
            if is_interruption(error):
                raise KeyboardInterrupt from error
            cause = str(error) if isinstance(error, CalibError) else error_summary(error)
            raise DeviceError(f'board "{self.info.board_id}" failed in {call}: {cause}') from error


def open_loop(*columns: Array) -> Weights:
    """Return weights with no feedback, and one channel for each (n,) column of mixing."""
    mixing = np.column_stack(columns)
    return Weights(np.zeros(mixing.shape[::-1]), mixing)
