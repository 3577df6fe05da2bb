"""The driver's own process: it opens one driver, and answers calls on its standard streams."""

from __future__ import annotations

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CalibError, CalibWarning, DeviceError, InputError, error_summary
from calib.base.specs import split_object
from devices.contract import Run, Spikes
from devices.data_sheets import CrossbarInfo, DeviceInfo
from devices.factories import (
    configuration_of,
    construct,
    find_factory,
    offer_configuration,
    option_names,
    takes_many_runs,
)
from devices.isolation.messages import READY, BadMessageError, encode, receive, send

# Seconds that a driver gets to close, once its job has gone.
STOP_SECONDS = 2.0
# A reply has at most so many warnings, of so many characters. The others are counted.
_MAX_WARNINGS, _MAX_CHARACTERS = 5, 2000
# Seconds for which a closed driver's threads may keep its process alive.
_EXIT_SECONDS = 0.5
# These calls return nothing, and go to the driver as they are.
_PLAIN_CALLS = ("deploy", "connect", "connect_slots", "set_knobs")


class _Host:
    """Each method answers one request, with plain data only: the driver's classes stay here."""

    device: Any = None

    def __init__(self, folder: str | None) -> None:
        self._folder = folder

    def answer(self, name: str, arguments: tuple) -> Any:
        if name not in _PLAIN_CALLS:
            return getattr(self, name)(*arguments)
        getattr(self.device, name)(*arguments)
        return None

    def load(self, name: str, files: dict[str, Array]) -> None:
        """`files` are the driver's and its neighbours', by their paths on the job's machine."""
        self._name = name
        if files:
            name = f"{self._place(files)}:{split_object(name)[1]}"
        self._factory = find_factory(name)

    def _place(self, files: dict[str, Array]) -> Path:
        """Return where the first file is. Files that are here too are used where they lie."""
        contents = {Path(path): data.tobytes() for path, data in files.items()}
        with suppress(OSError):
            if all(path.read_bytes() == data for path, data in contents.items()):
                return next(iter(contents))
        folder = Path(str(self._folder), "driver")
        folder.mkdir()
        for path, data in contents.items():
            (folder / path.name).write_bytes(data)
        return folder / next(iter(contents)).name

    def options(self) -> list[str]:
        return option_names(self._factory)

    def open(self, options: dict[str, Any]) -> tuple[DeviceInfo | CrossbarInfo, bool]:
        self.device = construct(self._factory, self._name, options)
        return self.device.info, takes_many_runs(self.device)

    def run(self, inputs: Array) -> Spikes:
        return _as_spikes(self.device.run(inputs))

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        return _as_spikes(self.device.play(inputs, steps))

    def play_many(self, runs: list[Run]) -> list[Spikes]:
        return [_as_spikes(reply) for reply in self.device.play_many(runs)]

    def trace(self, inputs: Array, name: str, neurons: Array, every: int) -> Array:
        return _as_numbers(self.device.trace(inputs, name, neurons, every))

    def usage(self) -> dict[str, Any]:
        usage: dict = dict(getattr(self.device, "usage", dict)())
        return json.loads(json.dumps(usage, default=_as_plain))

    def get_configuration(self) -> Array | None:
        data = configuration_of(self.device)
        return None if data is None else np.frombuffer(data, np.uint8)

    def set_configuration(self, data: Array) -> None:
        offer_configuration(self.device, data.tobytes())

    def close(self) -> None:
        device, self.device = self.device, None
        if device is not None:
            device.close()


def _as_numbers(reply: Any) -> Array:
    values = np.asarray(reply)
    if values.dtype.kind not in "biuf":
        raise DeviceError("it returned values that are not finite numbers.")
    return values


def _as_spikes(reply: Any) -> Spikes:
    if not (hasattr(reply, "steps") and hasattr(reply, "neurons")):
        raise DeviceError(f"it returned {type(reply).__name__}, not devices.Spikes.")
    return Spikes(_as_numbers(reply.steps), _as_numbers(reply.neurons))


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _reply(host: _Host, name: str, arguments: tuple) -> list[bytes]:
    """Return the message (outcome, result or error, a few warnings, the number of further ones)."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibWarning)
        try:
            result = host.answer(name, arguments)
            return encode(("ok", result, *_first_few(caught)))
        except (Exception, SystemExit) as error:
            outcome = "refused" if isinstance(error, InputError) else "failed"
            text = str(error) if isinstance(error, CalibError) else error_summary(error)
            return encode((outcome, text[:_MAX_CHARACTERS], *_first_few(caught)))


def _first_few(caught: list[warnings.WarningMessage]) -> tuple[list[str], int]:
    """Warnings that are meant for our user come before those of a vendor's library."""
    ordered = sorted(caught, key=lambda warning: warning.category is not CalibWarning)
    texts = list(dict.fromkeys(str(warning.message)[:_MAX_CHARACTERS] for warning in ordered))
    return texts[:_MAX_WARNINGS], len(texts[_MAX_WARNINGS:])


def _listen(stream: BinaryIO, requests: queue.SimpleQueue, is_busy: threading.Event) -> None:
    """Pass requests on. When the job has gone, end a call that hangs, so that the board is free."""
    with suppress(EOFError, OSError, BadMessageError):
        while True:
            requests.put(receive(stream))
    requests.put(None)
    if is_busy.is_set():
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(STOP_SECONDS)
        os._exit(1)


def _start_watchdog(folder: str | None) -> subprocess.Popen:
    """Lead a process group, and have that ended with this process however it ends."""
    with suppress(PermissionError):  # It leads one already.
        os.setsid()
    script = str(Path(__file__).with_name("watchdog.py"))
    command = [sys.executable, "-S", script, str(os.getpid()), folder or ""]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True)


def main(folder: str | None = None) -> None:
    """Serve until the job closes the stream or goes. `folder` takes the files that it sends."""
    _watchdog = _start_watchdog(folder) if os.name == "posix" else None
    # The streams move to other descriptors, away from whatever the driver prints or reads.
    incoming, replies = os.fdopen(os.dup(0), "rb", 0), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    signal.signal(signal.SIGTERM, _stop)
    for name in ("SIGINT", "SIGHUP"):  # The job gets these, and then stops this process.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    host, is_busy = _Host(folder), threading.Event()
    requests: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests, is_busy), daemon=True).start()
    try:
        with suppress(BrokenPipeError, KeyboardInterrupt):
            send(replies, [READY])
            for name, arguments in iter(requests.get, None):
                is_busy.set()
                reply = _reply(host, name, arguments)
                is_busy.clear()
                send(replies, reply)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with suppress(Exception):
            host.close()
        timer = threading.Timer(_EXIT_SECONDS, os._exit, (0,))
        timer.daemon = True
        timer.start()


def _stop(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise KeyboardInterrupt


if __name__ == "__main__":
    main()
