"""A driver in a process of its own, so that it can hang or crash without taking the job with it.

A thread would not do: native code that hangs may hold Python's lock, and cannot be stopped.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import CalibError, DeviceError, InputError, require_range
from devices.contract import MAX_CONFIGURATION_BYTES, Run, Spikes, Weights
from devices.data_sheets import CrossbarInfo, DeviceInfo, data_sheet
from devices.isolation.launch import driver_files
from devices.isolation.process import DriverProcess
from devices.replies import checked_replies, checked_rows, checked_spikes

# Seconds for starting Python, unless the timeout is longer. Importing the driver gets as many.
_START_SECONDS = 120.0
# Seconds for a new setting of slow knobs, however short the timeout.
_SETTING_SECONDS = 4 * 3600.0
_MAX_INFO_BYTES = 2**28
# A reply may hold two spikes of every neuron in every step, as pairs of 8 bytes, up to this size.
_BYTES_PER_NEURON_STEP = 32
_MAX_SPIKE_BYTES = 2**32


class IsolatedDevice:
    """A driver that is open in `process`. No call waits for longer than `timeout` seconds."""

    def __init__(self, process: DriverProcess, info: Any, timeout: float | None) -> None:
        self.info = info
        self._process, self._timeout, self._sheet = process, timeout, data_sheet(info)

    def _call(self, name: str, *arguments: Any, max_bytes: int = 0, runs: int = 1) -> Any:
        timeout = self._timeout and runs * self._timeout
        return self._process.call(name, arguments, timeout, max_bytes)

    def _spike_bytes(self, steps: int) -> int:
        return min(_BYTES_PER_NEURON_STEP * self.info.n_neurons * int(steps), _MAX_SPIKE_BYTES)

    def deploy(self, weights: Weights) -> None:
        """Program the weights that later calls use."""
        self._call("deploy", weights)

    def run(self, inputs: Array) -> Spikes:
        """Play `inputs` from rest and return every spike."""
        reply = self._call("run", inputs, max_bytes=self._spike_bytes(len(inputs)))
        return checked_spikes(reply, len(inputs), self._sheet)

    def trace(
        self, inputs: Array, signal: str, neurons: Sequence[int] | Array, every: int = 1
    ) -> Array:
        """Play `inputs` from rest and return a signal of some neurons."""
        shape = (ceil_divide(len(inputs), max(every, 1)), len(neurons))
        size = np.dtype(np.longdouble).itemsize * shape[0] * shape[1]
        return checked_rows(
            self._call("trace", inputs, signal, neurons, every, max_bytes=size), shape
        )

    def connect(self, weights: Array) -> None:
        """Program a crossbar's weights."""
        self._call("connect", weights)

    def connect_slots(self, receptors: Array, sources: Array, weights: Array) -> None:
        """Program the slots of a crossbar that has them."""
        self._call("connect_slots", receptors, sources, weights)

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play spikes into a crossbar from rest and return every spike."""
        reply = self._call("play", inputs, steps, max_bytes=self._spike_bytes(steps))
        return checked_spikes(reply, steps, self._sheet)

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Set the codes of some knobs."""
        self._process.call("set_knobs", (dict(settings),), self._setting_timeout)

    def get_configuration(self) -> bytes | None:
        """Return the chip's analog configuration, if the driver has one."""
        limit = MAX_CONFIGURATION_BYTES
        reply = self._process.call("get_configuration", (), self._setting_timeout, limit)
        return reply.tobytes() if isinstance(reply, np.ndarray) else None

    def set_configuration(self, data: bytes) -> None:
        """Offer the driver a configuration that it once gave for the present codes."""
        self._call("set_configuration", np.frombuffer(data, np.uint8))

    @property
    def _setting_timeout(self) -> float | None:
        is_slow = any(knob.is_slow for knob in self.info.knobs)
        return self._timeout and max(self._timeout, is_slow * _SETTING_SECONDS)

    def usage(self) -> dict[str, Any]:
        """Return what the driver says that the deployed weights take."""
        return dict(self._call("usage"))

    def close(self) -> None:
        """Close the driver, and end its process."""
        try:
            if self._process.is_idle:
                self._call("close")
        finally:
            self._process.stop()
        self._process.count_unshown_warnings()


class _TakesManyRuns(IsolatedDevice):
    def play_many(self, runs: Sequence[Run]) -> list[Spikes]:
        """Play several runs in one round trip. The timeout is that of each run."""
        size = self._spike_bytes(sum(run.steps for run in runs))
        replies = self._call("play_many", list(runs), max_bytes=size, runs=len(runs))
        return checked_replies(replies, runs, self._sheet)


def open_isolated(
    name: str, options: dict[str, Any], timeout: float | None, via: str | None
) -> IsolatedDevice:
    """Open the driver `name` in another process: of this Python, or of the one behind `via`."""
    if timeout is not None:
        require_range("the timeout", timeout, 1e-3, 1e6)
    process = _loaded(name, via, timeout and max(timeout, _START_SECONDS))
    try:
        match process.call("open", (options,), timeout, _MAX_INFO_BYTES):
            case (DeviceInfo() | CrossbarInfo() as info, takes_many):
                return (_TakesManyRuns if takes_many else IsolatedDevice)(process, info, timeout)
        raise DeviceError(f'"{name}" did not send its data sheet.')
    except BaseException:
        process.stop()
        raise


def isolated_option_names(name: str, via: str | None) -> list[str]:
    """Return the options that a driver takes, without importing it into this process."""
    process = _loaded(name, via, _START_SECONDS)
    try:
        names = process.call("options", (), _START_SECONDS)
    finally:
        process.stop()
    return [str(name) for name in names] if isinstance(names, list) else []


def _loaded(name: str, via: str | None, timeout: float | None) -> DriverProcess:
    files = {} if via is None else driver_files(name)
    process = DriverProcess(via, timeout or _START_SECONDS)
    try:
        process.call("load", (name, files), timeout)
    except BaseException as error:
        process.stop()
        if name == "loihi" and via is not None and isinstance(error, CalibError):
            raise InputError(
                f'{error} "loihi" needs Python 3.11 with all that nef-calib needs, so --via cannot '
                "reach an NxSDK in an older Python."
            ) from error
        raise
    return process
