"""Calibrating through the soma.

The offset is the median error of c1/c0 over a chip: the lead of its neurons, which spikes cannot
tell from the synapse. Chip time is that of the whole calibration. The drive is unlimited.
"""

from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips
from devices import open_device


def identification(spec: str) -> np.ndarray:
    """Return the error of c1/c0 without its offset, the offset, the error of tau, the chip time."""

    def measure(seed: int) -> list[float]:
        device = open_device(chip(spec, seed))
        calibration = calib.calibrate(device)
        found, true = calibration.synapses, device.truth.synapses
        good = found.ok & ~device.truth.faulty
        miss = (found.lag - true.lag)[good]
        offset = np.median(miss)
        return [
            100 * np.median(np.abs(miss - offset) / true.lag[good]),
            1e3 * offset,
            100 * np.median(np.abs(found.time_constants[:, 0] / true.tau1 - 1)[good]),
            calibration.chip_time,
        ]

    return over_chips(measure).T


def rows() -> Iterator[Row]:
    """Yield the figures."""
    error, offset, _, _ = identification("analog,readout=spikes")
    yield figure("spikes: median error of c1/c0, offset removed", error, most=2, unit="%")
    yield figure("spikes: offset", offset, unit=" ms")

    _, _, tau, time = identification("braindrop")
    yield figure("`braindrop` preset: median error of tau", tau, most=3, unit="%")
    yield figure("`braindrop` preset: chip time", time, most=60, unit=" s")
    error, offset, _, _ = identification("analog,readout=voltage,neurons=128")
    yield figure("voltage, 128 neurons: median error of c1/c0, offset removed", error, unit="%")
    yield figure("voltage, 128 neurons: offset", offset, unit=" ms")
