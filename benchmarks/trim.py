"""Trimming.

`analog` with 7-bit knobs, read by its spikes alone; its drive and weights are unlimited unless
stated. The spread is the CV of the true time constants of all sound neurons. A trim's chip time
includes the calibration that ends it. The chip with half of its thresholds out of range has
`drive_limit=1.2`, so that no drive reaches them, and 256 neurons, as has the crossbar. The
oscillator is the 5 Hz yardstick on 1,024 neurons: trimming alone is `nominal` after a trim, and
weights are `identified`.
"""

from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio
from devices import open_device

ANALOG = "analog,knobs=true,readout=spikes"


def spread(taus: np.ndarray, faulty: np.ndarray) -> float:
    """Return the CV of the sound neurons' time constants, in the receptor where that is most."""
    sound = np.atleast_2d(taus)[:, ~faulty]
    return (sound.std(1) / sound.mean(1)).max()


def measure(seed: int) -> list[float]:
    """Return the figures of the chips with this seed, in the order in which `rows` takes them."""
    device = open_device(chip(ANALOG, seed))
    found = []
    for job in (calib.calibrate, calib.trim):
        board = job(device)
        found += [spread(device.truth.synapses.tau1, device.truth.faulty), board.chip_time]
        results = calib.validate_system(
            "oscillator", device, board, methods=["nominal", "identified"]
        )
        found += [result.nrmse for result in results]
    far = chip(f"{ANALOG},neurons=256,out_of_range=0.5,drive_limit=1.2", seed)
    found += [100 * job(far).usable.mean() for job in (calib.calibrate, calib.trim)]
    device = open_device(chip("crossbar,knobs=true", seed))
    for job in (calib.calibrate, calib.trim):
        chip_time = job(device).chip_time
        found += [spread(device.truth.taus, device.truth.faulty), chip_time]
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    found = over_chips(measure).T
    before, calibrating, neither, weights, after, trimming, trimmed, both = found[:8]
    yield figure("spread of tau before", 100 * before, unit="%")
    yield ratio("spread of tau after / before", after, before, 0.1)
    yield ratio("chip time / a calibration's", trimming, calibrating, 5)
    yield figure("half of the thresholds out of range: usable before", found[8], unit="%")
    yield figure("half of the thresholds out of range: usable after", found[9], least=90, unit="%")
    yield ratio("crossbar, worse receptor: spread of tau after / before", found[12], found[10], 0.1)
    yield ratio("crossbar: chip time / a calibration's", found[13], found[11], 5)
    for name, errors in (
        ("neither", neither),
        ("trimming alone", trimmed),
        ("weights alone", weights),
        ("both", both),
    ):
        yield figure(f"oscillator, {name}", errors)
