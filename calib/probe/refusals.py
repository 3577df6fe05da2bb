"""Going on with fewer rows when a board refuses a network that its data sheet allows."""

from collections.abc import Callable
from typing import TypeVar

from calib.base.errors import DeviceError
from calib.base.progress import warn
from devices.data_sheets import DeviceInfo, limits_of

Outcome = TypeVar("Outcome")


class NetworkRefusedError(DeviceError):
    """A board that takes other networks does not take this one.

    The session's data sheet has `rows` in a group from then on, which is fewer than it needed.
    """

    def __init__(self, cause: str, rows: int = 0) -> None:
        super().__init__(
            f"{cause} It takes a network without connections, so these weights may need too many "
            "rows. Solve them again with --device, which finds how many the board takes."
        )
        self.cause, self.rows = cause, rows


def with_rows_that_fit(job: Callable[[], Outcome], info: DeviceInfo) -> Outcome:
    """Do a job that designs its networks for the session's rows, until the board takes them."""
    while True:
        try:
            return job()
        except NetworkRefusedError as error:
            if error.rows < len(limits_of(info).receptors):
                raise DeviceError(
                    f"{error.cause} It takes a network without connections, but none with as few "
                    "rows as this job needs; test its driver with calib check-device."
                ) from error
            warn(
                f"{error.cause} Going on with at most {error.rows} rows for each group of sources.",
                at_once=True,
            )
