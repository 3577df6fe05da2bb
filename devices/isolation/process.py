"""A process for one driver, and the calls to it. `host.py` is its other end."""

import os
import queue
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import psutil

from calib.base.errors import DeviceError, DeviceLostError, InputError
from calib.base.progress import warn
from devices.isolation import launch
from devices.isolation.host import STOP_SECONDS
from devices.isolation.messages import READY, BadMessageError, encode, receive, send

# Bytes that a login or a wrapper may print before Python has started.
_MAX_PREAMBLE = 2**16
# Bytes that any reply may have, for its warnings or its error.
_SPARE_BYTES = 2**22
# So many of a driver's warnings are shown. The others are counted.
_MAX_WARNINGS = 10
# Seconds between two looks at whether a process that has not answered is still there.
_POLL_SECONDS = 0.2
_PROMPT = b">>> "
_ERRORS = {"refused": InputError, "failed": DeviceError}


class DriverProcess:
    """Starts in this Python, or in the one that the command `via` starts.

    Parameters
    ----------
    timeout : the longest wait for it to start, in seconds
    """

    def __init__(self, via: str | None, timeout: float) -> None:
        self._via = via
        self._shown: set[str] = set()
        self._unshown = self._unshown_when_told = 0
        self._is_busy = False
        self._last_words = b""
        command, environment, greeting = (
            launch.in_this_python() if via is None else launch.through(via)
        )
        pipe = subprocess.PIPE
        try:
            self._process: Any = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment
            )
        except OSError as error:
            raise InputError(f'cannot run "{command[0]}": {error.strerror}.') from error
        self._echo = threading.Thread(target=self._pass_on_prints, daemon=True)
        self._echo.start()
        try:
            self._exchange("start", [greeting], self._skip_preamble, timeout)
        except BaseException:
            self.stop()
            raise

    @property
    def is_idle(self) -> bool:
        """Whether it is alive, and has answered every call."""
        return self._process.poll() is None and not self._is_busy

    def call(self, name: str, arguments: tuple, timeout: float | None, max_bytes: int = 0) -> Any:
        """Return the host's answer of up to `max_bytes`, or raise its error."""
        if self._is_busy or self._process.stdin.closed:
            raise DeviceLostError("the driver's process has ended.")
        read = partial(receive, self._process.stdout, max_bytes + _SPARE_BYTES)
        match self._exchange(name, encode((name, arguments)), read, timeout):
            case ("ok" | "refused" | "failed" as outcome, result, list(texts), int(further)):
                self._pass_on_warnings(list(map(str, texts)), further)
                if outcome in _ERRORS:
                    raise _ERRORS[outcome](str(result))
                return result
        self._give_up(f"the driver's reply to `{name}` cannot be read: it has no outcome.")

    def _pass_on_warnings(self, texts: list[str], further: int) -> None:
        for text in texts:
            if text in self._shown or len(self._shown) < _MAX_WARNINGS:
                self._shown.add(text)
                warn(text)
            else:
                further += 1
        self._unshown += further
        if not self._unshown_when_told:
            self.count_unshown_warnings()

    def count_unshown_warnings(self) -> None:
        """Say how many warnings were left out, if there are more than when that was last said."""
        if self._unshown > self._unshown_when_told:
            self._unshown_when_told = self._unshown
            warn(f"the driver has given {self._unshown:,} more warnings, which are not shown.")

    def _exchange(
        self, name: str, request: list[bytes], read: Callable[[], Any], timeout: float | None
    ) -> Any:
        """Write in one thread and read in another, since a process that hangs can block either."""
        replies: queue.SimpleQueue = queue.SimpleQueue()

        def write() -> None:
            with suppress(OSError, ValueError):  # The missing reply shows that the process is gone.
                send(self._process.stdin, request)

        def listen() -> None:
            try:
                replies.put(read())
            except Exception as error:
                replies.put(error)

        self._is_busy = True
        self._listener = threading.Thread(target=listen, daemon=True)
        self._listener.start()
        threading.Thread(target=write, daemon=True).start()
        try:
            reply = self._wait_for(replies, timeout)
        except queue.Empty:
            self._give_up(
                f"the driver did not answer `{name}` within the timeout of {timeout:g} s."
            )
        if isinstance(reply, BadMessageError):
            self._give_up(f"the driver's reply to `{name}` cannot be read: {reply}.")
        if isinstance(reply, Exception):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(STOP_SECONDS)
            self.stop()
            raise DeviceLostError(self._why_it_ended(name))
        self._is_busy = False
        return reply

    def _wait_for(self, replies: queue.SimpleQueue, timeout: float | None) -> Any:
        """A process may end while another keeps its stream open, so that no end of it is read."""
        deadline = time.monotonic() + (timeout or float("inf"))
        while self._process.poll() is None:
            if (left := deadline - time.monotonic()) <= 0:
                raise queue.Empty
            with suppress(queue.Empty):
                return replies.get(timeout=min(left, _POLL_SECONDS))
        try:
            return replies.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return EOFError()

    def _give_up(self, message: str) -> NoReturn:
        self._is_busy = True
        self.stop()
        raise DeviceLostError(message) from None

    def _why_it_ended(self, name: str) -> str:
        code = self._process.returncode
        ending = f"signal {-code}" if code < 0 else f"exit code {code}"
        if self._via is None:
            return f"the driver crashed Python in `{name}` ({ending})."
        if name != "start":
            return f'the connection through "{self._via}" was lost in `{name}` ({ending}).'
        said = self._last_words.decode(errors="replace").strip().rpartition("\n")[2].rstrip(".")
        return f'"{self._via}" did not start the driver ({ending}){": " if said else ""}{said}.'

    def _skip_preamble(self) -> None:
        left = _MAX_PREAMBLE
        while not (line := self._process.stdout.readline(left)).endswith(READY):
            if not line:
                raise EOFError
            if line.endswith(READY.replace(b"\n", b"\r\n")):
                raise BadMessageError("it goes through a terminal; leave out the command's -t")
            if not (left := left - len(line)):
                raise BadMessageError("the command prints, but does not start Python")
            _print(line)

    def _pass_on_prints(self) -> None:
        with self._process.stderr as stream:
            while text := stream.read1():
                if self._is_busy:
                    text = text.replace(_PROMPT, b"", 1)
                self._last_words = (self._last_words + text)[-400:]
                _print(text)

    def stop(self) -> None:
        """End the process, and all that it started. One that can still run closes its device."""
        process, started = self._process, []
        if process.poll() is None:
            with suppress(psutil.Error):
                started = psutil.Process(process.pid).children(recursive=True)
        # The end of the stream reaches a Python behind ssh or a wrapper, which a signal does not.
        with suppress(OSError):
            process.stdin.raw.close()
        for end in (None, process.terminate, process.kill):
            if end is not None:
                end()
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_SECONDS + 0.5 if end is None else STOP_SECONDS)
                break
        # This stream ends once the watchdog has cleared up.
        self._echo.join(_POLL_SECONDS)
        for child in started:
            with suppress(psutil.Error):
                child.kill()
        for thread in (self._echo, self._listener):
            thread.join(_POLL_SECONDS)
        if not self._listener.is_alive():
            process.stdout.close()


def _print(text: bytes) -> None:
    with suppress(OSError):
        os.write(2, text)
