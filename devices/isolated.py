"""A driver in a process of its own, so that it can hang or crash without taking the job with it.

A thread would not do: native code that hangs may hold Python's lock, and cannot be stopped.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from calib.base.arrays import Array
from calib.base.errors import require_range
from devices.contract import Spikes, Weights
from devices.driver_process import DriverProcess

# Seconds for starting Python and importing the driver, however short the timeout.
_START_SECONDS = 120.0


class IsolatedDevice:
    """The device that `spec` names. No call waits for longer than `timeout` seconds, if given."""

    def __init__(self, spec: str, timeout: float | None = None) -> None:
        if timeout is not None:
            require_range("the timeout", timeout, 1e-3, 1e6)
        self._timeout = timeout
        self._process = DriverProcess()
        try:
            self._process.call("load", (spec,), timeout and max(timeout, _START_SECONDS))
            self.info: Any = self._call("open")
        except BaseException:
            self._process.stop()
            raise

    def _call(self, name: str, *arguments: Any) -> Any:
        return self._process.call(name, arguments, self._timeout)

    def deploy(self, weights: Weights) -> None:
        """Program the weights that later calls use."""
        self._call("deploy", weights)

    def run(self, inputs: Array) -> Spikes:
        """Play `inputs` from rest and return every spike."""
        return self._call("run", inputs)

    def trace(
        self, inputs: Array, signal: str, neurons: Sequence[int] | Array, every: int = 1
    ) -> Array:
        """Play `inputs` from rest and return a signal of some neurons."""
        return self._call("trace", inputs, signal, neurons, every)

    def connect(self, weights: Array) -> None:
        """Program a crossbar's weights."""
        self._call("connect", weights)

    def connect_slots(self, receptors: Array, sources: Array, weights: Array) -> None:
        """Program the slots of a crossbar that has them."""
        self._call("connect_slots", receptors, sources, weights)

    def play(self, inputs: Spikes, steps: int) -> Spikes:
        """Play spikes into a crossbar from rest and return every spike."""
        return self._call("play", inputs, steps)

    def set_knobs(self, settings: Mapping[str, Array]) -> None:
        """Set the codes of some knobs."""
        self._call("set_knobs", dict(settings))

    def usage(self) -> dict[str, Any]:
        """Return what the driver says that the deployed weights take."""
        return self._call("usage")

    def close(self) -> None:
        """Close the driver, and end its process."""
        try:
            if self._process.is_idle:
                self._call("close")
        finally:
            self._process.stop()


def isolated_open_options(spec: str) -> list[str]:
    """Return `devices.lookup.open_options`, without importing the driver into this process."""
    process = DriverProcess()
    try:
        return process.call("options", (spec,), _START_SECONDS)
    finally:
        process.stop()
