"""Nengo models that compute with their neurons' tuning.

The models in `benchmarks/cognitive_models.py` for 2 s, `identified`, on `analog` with 8,192
neurons, of which each takes what it needs. The chip's output is compared with that of stock spiking
Nengo at 1 ms, both after a 30 ms probe. It should be within 0.15, or within 1.5 times of what two
seeds of stock Nengo differ by. The large solve is a 32-D circular convolution on 16,384 neurons,
from the script to checked weights, in a process of its own. Drive and weights are unlimited.
"""

import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import nengo
import numpy as np

import calib
from benchmarks.cognitive_models import MODELS, binding
from benchmarks.harness import Row, chip, figure, over_chips
from benchmarks.tutorials import build, stock_output
from calib.systems.scores import nrmse
from devices import open_device


def against_stock(seed: int) -> list[list[float]]:
    """Return, for each model, how far the chip and another seed are from stock Nengo."""
    device = open_device(chip("analog,neurons=8192", seed))
    board = calib.calibrate(device)
    found = []
    for fill in MODELS:
        output = calib.deploy(calib.solve_weights(build(fill), board), device, force=True)[9::10]
        stock, other = (stock_output(build(fill, 2 * seed + i)) for i in (0, 1))
        found.append([nrmse(output, stock), nrmse(other, stock)])
    return found


def large_solve(board: Path) -> tuple[float, float]:
    """Return the seconds and the gigabytes that the solve takes."""
    began = time.perf_counter()
    with nengo.Network() as model:
        binding(32, 230)
    calib.solve_weights(model, board)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for fill, (ours, seeds) in zip(MODELS, over_chips(against_stock).transpose(1, 2, 0)):
        name = fill.__name__.replace("_", " ").replace("spa", "SPA")
        yield figure(f"{name}: two seeds of stock Nengo", seeds)
        limit = round(max(0.15, 1.5 * float(np.mean(seeds))), 2)
        yield figure(f"{name}: the chip against stock Nengo", ours, most=limit)
    with tempfile.TemporaryDirectory() as folder:
        board = Path(folder, "board.h5")
        calib.calibrate(chip("analog,neurons=16384", 0), board)
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            seconds, gigabytes = pool.submit(large_solve, board).result()
    yield figure("large solve: time", seconds, most=60, unit=" s")
    yield figure("large solve: peak memory", gigabytes, most=4, unit=" GB")
