"""Scale.

Each job runs in a process of its own, after a small one that loads the compiled code. Memory is
that process's peak resident size, with the emulator and the board file.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import calib
from benchmarks.harness import Row, figure


def job(neurons: int, solve: bool) -> tuple[float, float, float]:
    """Return the seconds that calibrating took, the peak memory in GB, and the usable share."""
    calib.calibrate("analog,neurons=16")
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        board = calib.calibrate(f"analog,neurons={neurons}", Path(folder, "b.h5"))
        spent = time.perf_counter() - began
    if solve:
        calib.solve_weights("oscillator", board, split=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return spent, peak / (1e9 if sys.platform == "darwin" else 1e6), board.synapses.ok.mean()


def apart(neurons: int, solve: bool = False) -> tuple[float, float, float]:
    """Run `job` in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, neurons, solve).result()


def rows() -> Iterator[Row]:
    """Yield the figures."""
    small, large = apart(4096), apart(40960)
    yield figure("calibrate: time for 40,960 neurons / for 4,096", large[0] / small[0], most=12)
    yield figure("calibrate, 40,960 neurons: memory", large[1], most=2, unit=" GB")
    yield figure(
        "calibrate and solve one population, 16,384 neurons: memory",
        apart(16384, True)[1],
        most=4,
        unit=" GB",
    )
    _, memory, usable = apart(262144)
    yield figure("calibrate, 262,144 neurons: memory", memory, most=4, unit=" GB")
    yield figure("calibrate, 262,144 neurons: usable (98% are sound)", 100 * usable, unit="%")
