"""The process behind `devices.isolated`: it opens one driver, and answers calls on a pipe."""

import json
import os
import pickle
import signal
import warnings
from contextlib import suppress
from dataclasses import fields
from typing import Any, BinaryIO

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import CalibError, CalibWarning, DeviceError, InputError, error_summary
from devices.contract import CrossbarInfo, DeviceInfo, Spikes, Weights, data_sheet
from devices.lookup import construct, open_options, resolve
from devices.replies import checked_rows, checked_spikes


class _Host:
    """Each method answers one request, with plain data only: the driver's classes stay here."""

    device: Any = None

    def options(self, spec: str) -> list[str]:
        return open_options(spec)

    def load(self, spec: str) -> None:
        self._resolved = resolve(spec)

    def open(self) -> DeviceInfo | CrossbarInfo:
        self.device = construct(*self._resolved)
        info = self.device.info
        kind: Any = CrossbarInfo if isinstance(info, CrossbarInfo) else DeviceInfo
        return kind(**{field.name: getattr(info, field.name) for field in fields(kind)})

    def connect(self, weights: Array) -> None:
        self.device.connect(weights)

    def connect_slots(self, receptors: Array, sources: Array, weights: Array) -> None:
        self.device.connect_slots(receptors, sources, weights)

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        return checked_spikes(self.device.play(inputs, steps), steps, data_sheet(self.device.info))

    def deploy(self, weights: Weights) -> None:
        self.device.deploy(weights)

    def run(self, inputs: Array) -> Spikes:
        return checked_spikes(self.device.run(inputs), len(inputs), self.device.info)

    def trace(self, inputs: Array, name: str, neurons: Array, every: int) -> Array:
        shape = (ceil_divide(len(inputs), every), len(neurons))
        return checked_rows(self.device.trace(inputs, name, neurons, every), shape)

    def set_knobs(self, settings: dict[str, Array]) -> None:
        self.device.set_knobs(settings)

    def usage(self) -> dict[str, Any]:
        usage: dict = dict(getattr(self.device, "usage", dict)())
        return json.loads(json.dumps(usage, default=_as_plain))

    def close(self) -> None:
        device, self.device = self.device, None
        if device is not None:
            device.close()


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _portable(error: BaseException) -> Exception:
    """Return an error of the same meaning whose class the other process knows."""
    if isinstance(error, CalibError):
        return (InputError if isinstance(error, InputError) else DeviceError)(str(error))
    return DeviceError(error_summary(error))


def _serve(host: _Host, requests: BinaryIO, replies: BinaryIO) -> None:
    while True:
        name, arguments = pickle.load(requests)
        result = error = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CalibWarning)
            try:
                result = getattr(host, name)(*arguments)
            except (Exception, SystemExit) as raised:
                error = _portable(raised)
        messages = [str(warning.message) for warning in caught]
        pickle.dump((result, error, messages), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


def main() -> None:
    """Serve until the other end closes the pipe or asks this process to stop."""
    # The pipes move to other descriptors, where nothing that the driver prints or reads meets them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for name in ("SIGINT", "SIGHUP"):  # The job gets these too, and then stops this process.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    host = _Host()
    try:
        with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
            _serve(host, requests, replies)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with suppress(Exception):
            host.close()


if __name__ == "__main__":
    main()
