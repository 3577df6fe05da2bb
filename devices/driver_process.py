"""A process for one driver, and the calls to it. `devices.isolated_host` is its other end."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from calib.base.errors import DeviceLostError
from calib.base.progress import warn

# Seconds that the process gets to close its device, after it is asked to stop.
_STOP_SECONDS = 2.0


class DriverProcess:
    """Both ends of its pipes are this package's own code; no file is ever unpickled."""

    def __init__(self) -> None:
        self._replies: queue.SimpleQueue = queue.SimpleQueue()
        self._is_busy = False
        self._process = subprocess.Popen(
            [sys.executable, "-m", "devices.isolated_host"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        threading.Thread(target=self._read_replies, daemon=True).start()

    @property
    def is_idle(self) -> bool:
        """Whether it is alive, and has answered every call."""
        return self._process.poll() is None and not self._is_busy

    def _read_replies(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(pipe))
        self._replies.put(None)

    def call(self, name: str, arguments: tuple, timeout: float | None) -> Any:
        """Return the host's answer, or raise its error. End the process after `timeout`."""
        requests = self._process.stdin
        assert requests is not None
        if requests.closed:
            raise DeviceLostError("the driver's process has ended.")
        self._is_busy = True
        with suppress(OSError):  # The missing reply shows that the process is gone.
            pickle.dump((name, arguments), requests, pickle.HIGHEST_PROTOCOL)
            requests.flush()
        try:
            reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            self.stop()
            raise DeviceLostError(
                f"the driver did not answer `{name}` within the timeout of {timeout:g} s."
            ) from None
        if reply is None:
            self.stop()
            code = self._process.returncode
            ending = f"signal {-code}" if code < 0 else f"exit code {code}"
            raise DeviceLostError(f"the driver crashed Python in `{name}` ({ending}).")
        self._is_busy = False
        result, error, messages = reply
        for message in messages:
            warn(message)
        if error is not None:
            raise error
        return result

    def stop(self) -> None:
        """End the process. One that can still run Python closes its device first."""
        process = self._process
        assert process.stdin is not None
        with suppress(OSError):
            process.stdin.close()
        if self._is_busy:
            process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
