"""Scale.

Each job runs in a process of its own, after a small one that loads the compiled code. Memory is
that process's peak resident size, with the emulator and the board file. The two sizes of a ratio
take turns three times. The crossbar has 4 bits and a fan-in of 64.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import calib
from benchmarks.crossbar import TASKS
from benchmarks.harness import Row, figure, ratio

CROSSBAR = "crossbar,levels=15,fan_in=64"


def job(spec: str, neurons: int, system: object | None) -> tuple[float, float, float]:
    """Return the seconds that calibrating took, the peak memory in GB, and the usable share."""
    calib.calibrate(f"{spec},neurons=16")
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        board = calib.calibrate(f"{spec},neurons={neurons}", Path(folder, "b.h5"))
        spent = time.perf_counter() - began
    if system is not None:
        calib.solve_weights(system, board, split=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return spent, peak / (1e9 if sys.platform == "darwin" else 1e6), board.usable.mean()


def apart(spec: str, neurons: int, system: object | None = None) -> tuple[float, float, float]:
    """Run `job` in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, spec, neurons, system).result()


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for spec, neurons, most_memory in (("analog", 4096, 2), (CROSSBAR, 256, None)):
        name = f"`{spec.partition(',')[0]}`, calibrating {10 * neurons:,} neurons"
        turns = np.array([[apart(spec, neurons * k) for k in (1, 10)] for _ in range(3)])
        (few, _, _), (many, memory, _) = turns.transpose(1, 2, 0)
        yield ratio(f"{name}: time / that for {neurons:,}", many, few, most=12)
        yield figure(f"{name}: memory", memory.max(), most_memory, unit=" GB")
    for spec, neurons, system in (
        ("analog", 16384, "oscillator"),
        (CROSSBAR, 4096, TASKS["oscillator"]),
    ):
        name = f"`{spec.partition(',')[0]}`, calibrating and solving {neurons:,} as one population"
        yield figure(f"{name}: memory", apart(spec, neurons, system)[1], most=4, unit=" GB")
    _, memory, usable = apart("analog", 262144)
    name = "`analog`, calibrating 262,144 neurons"
    yield figure(f"{name}: memory", memory, most=4, unit=" GB")
    yield figure(f"{name}: usable (98% are sound)", 100 * usable, unit="%")
