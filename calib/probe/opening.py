"""From whatever a caller gives as a device to a session."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from calib.base.progress import warn
from calib.probe.session import Session
from devices.contract import Crossbar, Device
from devices.factories import require_device
from devices.lookup import files_of, open_device, open_in_own_process


class GuardedSpec(NamedTuple):
    """A spec whose driver runs in a process of its own, as `open_device` describes."""

    spec: str
    timeout: float | None = None
    via: str | None = None


DeviceLike = Device | Crossbar | Session | GuardedSpec | str


@contextmanager
def connect(device: DeviceLike) -> Iterator[Session]:
    """Open a spec and always close it again; a device that the caller opened stays open."""
    if isinstance(device, Session):
        yield device
    elif isinstance(device, str | GuardedSpec):
        spec = device if isinstance(device, str) else device.spec
        opened = open_device(spec) if isinstance(device, str) else open_in_own_process(*device)
        try:
            yield Session(opened, spec)
        finally:
            try:
                opened.close()
            except (Exception, SystemExit) as error:
                # The measurements, or the first error, matter more.
                warn(f'board "{opened.info.board_id}" did not close cleanly: {error}')
    else:
        require_device(device, type(device).__name__)
        yield Session(device)


def device_files(device: DeviceLike | None) -> list[str]:
    """Return the files that opening a device may read, which no output must replace."""
    spec = device.spec if isinstance(device, GuardedSpec) else device
    return files_of(spec) if isinstance(spec, str) else []
