"""Identifying synapses from currents.

The default `analog` chip, whose drive is unlimited. Readout noise is set to 10% of the RMS of the
median neuron's response to the fitted stimulus, measured first on the same chip without noise.
"""

from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips
from devices import open_device


def signal_size(seed: int) -> float:
    """Return the RMS of the median neuron's noiseless response in the longest probe."""
    device = open_device(chip("analog,noise=0", seed))
    trace = device.trace
    seen = []

    def watch(*arguments):
        rows = trace(*arguments)
        seen.append((rows.size, np.median(rows.std(0))))
        return rows

    device.trace = watch
    calib.calibrate(device)
    return max(seen)[1]


def measure(seed: int) -> list[float]:
    """Calibrate one chip and compare with its truth."""
    device = open_device(chip(f"analog,noise={0.1 * signal_size(seed)}", seed))
    calibration = calib.calibrate(device)
    found = calibration.synapses
    true = device.truth.synapses
    faulty = device.truth.faulty
    good = found.ok & ~faulty
    gain = np.abs(found.gain - true.gain)[good]
    lag = np.abs(found.lag - true.lag)[good]
    return [
        100 * np.median(gain / true.gain[good]),
        100 * np.median(lag / true.lag[good]),
        100 * np.mean(gain < 1.96 * found.gain_error[good]),
        100 * np.mean(lag < 1.96 * found.lag_error[good]),
        100 * np.mean(~found.ok[faulty]),
        100 * np.mean(~found.ok[~faulty]),
        calibration.chip_time,
    ]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    gain, lag, gain_covered, lag_covered, caught, false, time = over_chips(measure).T
    yield figure("median error of gain", gain, most=0.3, unit="%")
    yield figure("median error of c1/c0", lag, most=0.3, unit="%")
    yield figure("95% intervals that cover the true gain", gain_covered, 98, 90, "%")
    yield figure("95% intervals that cover the true c1/c0", lag_covered, 98, 90, "%")
    yield figure("faulty neurons flagged", caught, least=100, unit="%")
    yield figure("good neurons flagged", false, most=1, unit="%")
    yield figure("chip time, the whole calibration", time, unit=" s")
