"""The time and the memory that large chips take."""

import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import nengo

import calib
from benchmarks.cognitive_models import binding
from benchmarks.harness import Row, figure
from calib.systems.standard import standard_systems

CROSSBAR = "crossbar,levels=15,fan_in=64"
# A spec, its neurons, and what is solved for them. The longest come first.
JOBS = (
    (CROSSBAR, 4096, "one population"),
    ("analog", 262144, None),
    ("analog", 16384, "one population"),
    ("analog", 16384, "a Nengo model"),
    (CROSSBAR, 256, None),
)


def job(spec: str, neurons: int, solved: str | None) -> tuple[float, float]:
    """Return the seconds that calibrating took for each neuron, and the peak memory in GB."""
    calib.calibrate(f"{spec},neurons=16")  # This loads the compiled code.
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        board = calib.calibrate(f"{spec},neurons={neurons}", Path(folder, "b.h5"))
        spent = time.perf_counter() - began
    if solved == "one population":
        system = standard_systems()["oscillator"] if spec == CROSSBAR else "oscillator"
        calib.solve_weights(system, board, split=False)
    elif solved:
        with nengo.Network() as model:
            binding(32, 230)
        calib.solve_weights(model, board)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return spent / neurons, peak / (1e9 if sys.platform == "darwin" else 1e6)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    # A spawned process would start with the peak memory of this one.
    with ProcessPoolExecutor(2, get_context("forkserver"), max_tasks_per_child=1) as pool:
        times, memories = zip(*pool.map(job, *zip(*JOBS)))
    names = [f"`{spec.partition(',')[0]}` with {neurons:,} neurons" for spec, neurons, _ in JOBS]
    for name, (_, _, solved), memory in zip(names, JOBS, memories):
        work = f"calibrating, and solving {solved}" if solved else "calibrating"
        yield figure(f"{name}, {work}: memory", memory, most=4, unit=" GB")
    for large, small in ((0, 4), (1, 2)):
        what = f"{names[large]}: time to calibrate a neuron / that with {JOBS[small][1]:,}"
        yield figure(what, times[large] / times[small], most=1.2)
