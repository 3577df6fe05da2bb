"""The figures of trimming, for the section `drift`."""

from collections.abc import Iterator

import calib
from benchmarks.chips import CASES, Case, held_out_errors
from benchmarks.harness import FEW_CHIPS, Row, chip, figure, over_chips, ratio
from devices import open_device

ANALOG = "analog,knobs=true,readout=spikes"


def measure(seed: int) -> list[list[float]]:
    """Return one chip's figures without a trim and with one, in the order of `rows`."""
    device = open_device(chip(ANALOG, seed))
    far = chip(f"{ANALOG},neurons=256,out_of_range=0.5,drive_limit=1.2", seed)
    found = []
    for job in (calib.calibrate, calib.trim):
        board = job(device)
        taus = device.truth.synapses.tau1[~device.truth.faulty]
        results = calib.validate_system(
            "oscillator", device, board, methods=["nominal", "identified"]
        )
        usable = 100 * job(far).usable.mean()
        found.append(
            [taus.std() / taus.mean(), board.chip_time, usable, *(x.nrmse for x in results)]
        )
    return found


def from_stock(task: tuple[Case, int]) -> list[float]:
    """Return the chip time of `trim --auto` at biological speed, and the error after it."""
    case, seed = task
    device = open_device(chip(f"{case.spec},biases=stock", seed))
    board = calib.trim(device, auto=True)
    return [
        board.chip_time / board.info.scaled(1),
        *held_out_errors(case, device, board, ("refined",)),
    ]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    spread, chip_time, usable, nominal, identified = over_chips(measure).T
    yield ratio("trim: spread of tau, after / before", spread[1], spread[0], 0.1)
    yield ratio("trim: chip time / a calibration's", chip_time[1], chip_time[0], 5)
    yield figure("half of the thresholds out of range: usable before", usable[0], unit="%")
    yield figure("half of the thresholds out of range: usable after", usable[1], least=90, unit="%")
    for name, errors in zip(("neither", "a trim", "weights", "both"), (*nominal, *identified)):
        yield figure(f"oscillator with {name}", errors)
    vendors = [case for case in reversed(CASES) if case.spec in ("brainscales", "dynapse")]
    found = over_chips(from_stock, [(case, seed) for case in vendors for seed in FEW_CHIPS])
    for case, own in zip(vendors, found.reshape(len(vendors), -1, 2)):
        yield figure(f"`{case.spec}`: chip time of `trim --auto`", own[:, 0], unit=" s")
        yield figure(f"`{case.spec}`: oscillator after `trim --auto`", own[:, 1], 0.12)
