"""The pipeline's only way to a device: it checks, retries and checkpoints every call."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import error_summary
from calib.base.progress import warn
from calib.identify.measurements import Spectrum
from devices import CalibError, Device, DeviceError, InputError, Spikes, Weights, open_device
from devices.lookup import require_device
from devices.replies import checked_rows, checked_spikes
from devices.rounding import mixing_step, round_mixing

# Seconds to wait before each further try of a call that failed.
_PAUSES = (0.1, 0.3, 1.0)
# These would only fail again.
_DRIVER_BUGS = (
    SystemExit,
    TypeError,
    AttributeError,
    NameError,
    LookupError,
    NotImplementedError,
    AssertionError,
)


class Checkpoint(Protocol):
    """Somewhere to keep measurements, so that an interrupted job need not repeat them."""

    def recall(self, request: tuple[Any, ...], kind: type, measure: Callable[[], Any]) -> Any:
        """Return the stored result of `request`; or call `measure`, and store what it returns."""


class Session:
    """An open device.

    Attributes
    ----------
    chip_time : seconds for which the chip has been driven
    """

    def __init__(self, device: Device, spec: str = "") -> None:
        self._device = device
        self._spec = spec
        self._checkpoint: Checkpoint | None = None
        self._deployed: Weights | None = None
        self.info = device.info
        self.chip_time = 0.0

    @cached_property
    def ids(self) -> Array:
        """(n,) the hardware's name for each neuron, as text."""
        ids = self.info.hardware_ids
        return np.array([str(i) for i in (range(self.info.n_neurons) if ids is None else ids)])

    def usage(self, weights: Weights) -> dict[str, Any]:
        """Program `weights`, and return what the device says that they take, if it says."""
        with self._as_device_errors("deploy"):
            self._deploy(weights)
            return dict(getattr(self._device, "usage", dict)())

    def representable(self, levels: Array) -> Array:
        """Round positive probe weights as the device will, but none to zero.

        A gain that is misread through rounded weights would be costly.
        """
        rounded = round_mixing(self.info, levels[:, None])[:, 0]
        return np.maximum(rounded, mixing_step(self.info, levels))

    @contextmanager
    def recording(self, checkpoint: Checkpoint | None) -> Iterator[None]:
        """Keep measurements in `checkpoint`, and take from it those that it already has."""
        self._checkpoint = checkpoint
        try:
            yield
        finally:
            self._checkpoint = None

    def run(self, weights: Weights, inputs: Array) -> Spikes:
        """Return the spikes for `inputs`, (steps, m), each neuron's in time order."""
        return self._measure(
            Spikes, "run", weights, (inputs,), lambda x: checked_spikes(x, len(inputs), self.info)
        )

    def trace(
        self,
        weights: Weights,
        inputs: Array,
        signal: str,
        neurons: Array,
        every: int,
        reduce: Callable[[Array], Spectrum],
    ) -> Spectrum:
        """Return what `reduce` makes of a signal's rows, which are too many to keep."""
        shape = (-(-len(inputs) // every), len(neurons))
        arguments = (inputs, signal, neurons, every)
        return self._measure(
            Spectrum, "trace", weights, arguments, lambda x: checked_rows(x, shape), reduce
        )

    def _measure(
        self,
        kind: type,
        call: str,
        weights: Weights,
        arguments: tuple,
        check: Callable,
        reduce: Callable = lambda x: x,
    ) -> Any:
        def measure() -> Any:
            return reduce(self._call_with_retries(call, weights, arguments, check))

        self.chip_time += len(arguments[0]) * self.info.dt
        if self._checkpoint is None:
            return measure()
        request = (self._spec, self.info, call, weights.decoders, weights.mixing, *arguments)
        return self._checkpoint.recall(request, kind, measure)

    def _deploy(self, weights: Weights) -> None:
        if weights is not self._deployed:
            self._deployed = None
            self._device.deploy(weights)
            self._deployed = weights

    def _call_with_retries(
        self, call: str, weights: Weights, arguments: tuple, check: Callable
    ) -> Any:
        for pause in (*_PAUSES, None):
            try:
                with self._as_device_errors(call):
                    self._deploy(weights)
                    return check(getattr(self._device, call)(*arguments))
            except DeviceError as error:
                if pause is None or isinstance(error.__cause__, _DRIVER_BUGS):
                    raise
                warn(f"{error} Trying again.")
            self._deployed = None  # It may have lost its weights.
            time.sleep(pause)

    @contextmanager
    def _as_device_errors(self, call: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:  # A driver must not choose our exit code.
            cause = str(error) if isinstance(error, CalibError) else error_summary(error)
            raise DeviceError(f'board "{self.info.board_id}" failed in {call}: {cause}') from error


DeviceLike = Device | Session | str


@contextmanager
def connect(device: DeviceLike) -> Iterator[Session]:
    """Open a spec and always close it again; a device that the caller opened stays open."""
    if isinstance(device, Session):
        yield device
    elif isinstance(device, str):
        opened = open_device(device)
        try:
            yield Session(opened, device)
        finally:
            try:
                opened.close()
            except (Exception, SystemExit) as error:
                # The measurements, or the first error, matter more.
                warn(f'board "{opened.info.board_id}" did not close cleanly: {error}')
    else:
        require_device(device, type(device).__name__)
        yield Session(device)


def open_loop(*columns: Array) -> Weights:
    """Return weights with no feedback, and one channel for each (n,) column of mixing."""
    mixing = np.column_stack(columns)
    return Weights(np.zeros(mixing.shape[::-1]), mixing)
