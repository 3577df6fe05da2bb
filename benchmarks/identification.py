"""Identification, against the truth.

From currents, the chip is the default `analog`. Its readout noise is set to 10% of the RMS of the
median neuron's response to the fitted stimulus, measured first on the same chip without noise.

The other rows give the median error of c1/c0 over a chip's sound synapses, without its offset.
The offset is the median error. From spikes it is the neurons' lead, which spikes cannot tell from
the synapse.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips
from devices import open_device

# Each with the most for the error of c1/c0, in %.
OTHER_CHIPS = {
    "analog,readout=spikes": 2,
    "analog,readout=voltage,neurons=128": 2,
    "braindrop": 3,
    "crossbar,levels=15,fan_in=64": 3,
}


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


def from_currents(seed: int) -> list[float]:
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


def lag_errors(spec: str, seed: int) -> list[float]:
    """Return the error of c1/c0 in % without its offset, the offset in ms, and the chip time."""
    device = open_device(chip(spec, seed))
    calibration, truth = calib.calibrate(device), device.truth
    true = truth.taus if calibration.info.crossbar else truth.synapses.lag[None]
    good = calibration.synapses.ok.reshape(true.shape) & ~truth.faulty
    miss = (calibration.synapses.lag.reshape(true.shape) - true)[good]
    offset = np.median(miss)
    return [
        100 * np.median(np.abs(miss - offset) / true[good]),
        1e3 * offset,
        calibration.chip_time,
    ]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    gain, lag, gain_covered, lag_covered, caught, false, time = over_chips(from_currents).T
    yield figure("currents: median error of gain", gain, most=0.3, unit="%")
    yield figure("currents: median error of c1/c0", lag, most=0.3, unit="%")
    yield figure("currents: 95% intervals that cover the true gain", gain_covered, 98, 90, "%")
    yield figure("currents: 95% intervals that cover the true c1/c0", lag_covered, 98, 90, "%")
    yield figure("currents: faulty neurons flagged", caught, least=100, unit="%")
    yield figure("currents: good neurons flagged", false, most=1, unit="%")
    yield figure("currents: chip time", time, unit=" s")
    for spec, most in OTHER_CHIPS.items():
        error, offset, time = over_chips(partial(lag_errors, spec)).T
        yield figure(f"`{spec}`: error of c1/c0", error, most, unit="%")
        yield figure(f"`{spec}`: offset", offset, unit=" ms")
        yield figure(f"`{spec}`: chip time", time, 60, unit=" s")
