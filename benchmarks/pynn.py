"""NEST, through PyNN.

The `pynn` driver with 200 `IF_curr_exp` neurons, on 3 chips. Each neuron's two time constants are
drawn apart, with a CV of 20%. Weights have 6 bits, which alone limit the drive, and any fan-in.
The tasks are those of the section `crossbar`. The error of tau has no offset removed.
"""

from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.crossbar import TASKS
from benchmarks.harness import Row, figure, over_chips
from devices import open_device


def measure(seed: int) -> list[float]:
    """Return the median and the largest error of tau in %, and the score on each task."""
    device = open_device(f"pynn,backend=nest,neurons=200,mismatch=0.2,seed={seed}")
    board = calib.calibrate(device)
    errors = 100 * np.abs(board.synapses.time_constants[:, 0] / device.taus.ravel() - 1)
    scores = [
        calib.validate_system(system, device, board, methods=["refined"])[0].nrmse
        for system in TASKS.values()
    ]
    return [np.median(errors), np.mean(errors <= 3) * 100, errors.max(), *scores]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    median, within, worst, integrator, oscillator = over_chips(measure, range(3)).T
    yield figure("median error of tau", median, 3, unit="%")
    yield figure("time constants within 3%", within, unit="%")
    yield figure("error of tau in a chip's worst synapse", worst, 3, unit="%")
    yield figure("integrator, refined", integrator, 0.08)
    yield figure("oscillator, refined", oscillator, 0.12)
