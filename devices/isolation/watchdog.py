"""Ends what a driver's process leaves behind. It is a script, which that process starts.

It waits until the driver's process has ended, or has outstayed its job. Then it kills that
process's group, which holds any helpers that the driver started, and removes the files it was sent.
"""

import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress

# Seconds that a driver's process may outlast its job, and between two looks at it.
_GRACE_SECONDS = 10.0
_POLL_SECONDS = 0.02


def main(host: int, folder: str) -> None:
    """Watch the parent process, `host`. Standard input is the stream from the job."""
    job = select.poll()
    job.register(0, select.POLLHUP | getattr(select, "POLLRDHUP", 0))
    deadline = float("inf")
    while os.getppid() == host and time.monotonic() < deadline:
        if job.poll(0):
            deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        time.sleep(_POLL_SECONDS)
    with suppress(OSError):
        os.killpg(host, signal.SIGKILL)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
