"""Holding back Ctrl-C and SIGTERM while Numba compiles.

LLVM calls back into Python through ctypes, which swallows any exception. An interruption is then
lost, or comes out as some other error. So it is raised once the compiler has finished.
"""

import signal
import threading
from typing import Any

from numba.core import event

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class _Deferral(event.Listener):
    """Listens to the compiler's lock, which is taken again by each nested compilation."""

    def __init__(self) -> None:
        self._depth = 0
        self._handlers: dict[int, Any] = {}
        self._received: list[int] = []

    def on_start(self, event: Any) -> None:
        if threading.current_thread() is not threading.main_thread():  # It alone gets signals.
            return
        if not self._depth:
            for number in _SIGNALS:
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._note)
        self._depth += 1

    def _note(self, number: int, frame: Any) -> None:
        self._received.append(number)

    def on_end(self, event: Any) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        self._depth -= 1
        if self._depth:
            return
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        received, self._received = self._received, []
        if received:
            signal.raise_signal(received[0])


def defer_signals_while_compiling() -> None:
    """Do that from now on."""
    event.register("numba:compiler_lock", _Deferral())
