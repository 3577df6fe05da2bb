"""Drift and trim.

Drift is on the default `analog` chip, unless stated. Each chip is checked 10 times for alarms.
Three neurons shift by 30% in tau and gain. Errors are the oscillator's, and the mean of 3 runs.

After 3 degrees of `mild` drift, the oscillator is at 5 Hz on `analog` and at 2 Hz on `crossbar`.
Its weights are identified on half of the chips and refined on the others.

`steep` drift is [larger, and in the somas too](../../docs/emulator.md#drift). Refined weights are
refreshed after 10 degrees and a year. A fresh start is a calibration and a refinement.
For interpolation they are made at 20 C and run at 30 C, with a second calibration at 40 or 32 C.

A trim is on `analog` with 7-bit knobs, read by its spikes. The spread is the CV of the true time
constants. Its chip time includes the calibration that ends it. The chip with half of its thresholds
out of range has 256 neurons, and `drive_limit=1.2`, so that no drive reaches them.

`trim --auto` starts from `biases=stock`, on half as many chips. The oscillator is then refined and
scored [as at the good operating points](chips.md).
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import calib
from benchmarks import trim
from benchmarks.harness import CHIPS, Row, chip, figure, over_chips, ratio
from calib.probe.session import Session
from devices import open_device

# None, all time constants 5% longer, and a few neurons.
CHANGES = ("", ",tau=0.03255,nominal_tau=0.031", ",shifted=3")
FAR_TEMPERATURES = (40, 32)


def alarms(readout: str, seed: int) -> list[float]:
    """Return the alarms in 10 checks of each of `CHANGES`, and a check's share of chip time."""
    spec = f"analog,readout={readout},seed={seed}"
    stored = calib.calibrate(chip(f"analog,readout={readout}", seed))
    checks = [
        [calib.check_drift(f"{spec},noise_seed={k}{change}", stored, seed=k) for k in range(10)]
        for change in CHANGES
    ]
    counts = [sum(check.drifted for check in of_one) for of_one in checks]
    return [*counts, checks[0][0].chip_time / stored.chip_time]


def error(weights: calib.Solution, spec: str) -> float:
    """Return the mean error of three runs."""
    device = open_device(spec)
    return float(np.mean([calib.validate_system(weights, device)[0].nrmse for _ in range(3)]))


def start_afresh(spec: str, board: Path | None = None) -> tuple[calib.Solution, float]:
    """Return refined weights from a new calibration, and the chip time of both."""
    session = Session(open_device(spec))
    weights = calib.solve_weights("oscillator", calib.calibrate(session, board), device=session)
    return weights, session.chip_time


def refreshing(drift: str, seed: int) -> list[float]:
    """Return errors before drift, after it, refreshed and fresh; and the share of chip time."""
    new = chip(f"analog,drift={drift}", seed)
    old = f"{new},temperature=35,age=365"
    with tempfile.TemporaryDirectory() as folder:
        weights, _ = start_afresh(new, Path(folder, "b.h5"))
        foreseen = calib.check_drift(old, Path(folder, "b.h5"), weights).added_nrmse
        done = calib.refresh(weights, old, Path(folder, "b.h5"))
    fresh, spent = start_afresh(old)
    found = [error(weights, new), *(error(w, old) for w in (weights, done.solution, fresh))]
    return [*found, done.calibration.chip_time / spent, foreseen]


def warming(kind: str, seed: int) -> list[float]:
    """Return errors before 3 degrees, after them and refreshed; and the share of chip time."""
    cool = chip(kind, seed)
    warm, system = (
        f"{cool},temperature=28",
        f"oscillator,frequency={2 if kind == 'crossbar' else 5}",
    )
    with tempfile.TemporaryDirectory() as folder:
        board = calib.calibrate(cool, Path(folder, "b.h5"))
        weights = calib.solve_weights(system, board, device=cool if seed % 2 else None)
        done = calib.refresh(weights, warm, Path(folder, "b.h5"))
    found = [error(weights, cool), error(weights, warm), error(done.solution, warm)]
    return [*found, done.calibration.chip_time / board.chip_time]


def interpolating(drift: str, seed: int) -> list[float]:
    """Return errors at 20 C, at 30 C, and at 30 C after interpolating to each far temperature."""
    spec = chip(f"analog,drift={drift}", seed)
    cool, warm = f"{spec},temperature=20", f"{spec},temperature=30"
    with tempfile.TemporaryDirectory() as folder:
        board = Path(folder, "b.h5")
        weights, _ = start_afresh(cool, board)
        found = [error(weights, cool), error(weights, warm)]
        for degrees in FAR_TEMPERATURES:
            calib.calibrate(f"{spec},temperature={degrees}", board)
            found.append(error(calib.refresh(weights, None, board, temperature=30).solution, warm))
    return found


def after_drift(drift: str) -> Iterator[Row]:
    """Yield the figures of one model of drift."""
    before, drifted, refreshed, fresh, share, foreseen = over_chips(partial(refreshing, drift)).T
    yield figure(f"`{drift}`: oscillator before the drift", before)
    yield figure(f"`{drift}`: after it", drifted)
    yield figure(f"`{drift}`: added error that `drift --weights` foresaw", foreseen)
    yield figure(f"`{drift}`: refreshed", refreshed)
    yield ratio(f"`{drift}`: refreshed / a fresh start", refreshed, fresh, most=1.2)
    yield figure(f"`{drift}`: chip time of refresh / a fresh start's", share, most=0.5)
    cool, warm, *between = over_chips(partial(interpolating, drift)).T
    yield figure(f"`{drift}`: at 30 C with the weights for 20 C", warm)
    for degrees, errors in zip(FAR_TEMPERATURES, between):
        name = f"`{drift}`: interpolated between 20 and {degrees} C"
        yield figure(name, errors)
        removed = f"{name}, share of the added error removed"
        yield ratio(removed, warm - errors, warm - cool, least=0.667)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for readout in ("current", "spikes"):
        false, common, few, share = over_chips(partial(alarms, readout)).T
        percent = 10 / CHIPS
        yield figure(f"{readout}: false alarms", percent * false.sum(), most=2, unit="%")
        yield figure(
            f"{readout}: 5% shifts of all, caught", percent * common.sum(), least=95, unit="%"
        )
        yield figure(f"{readout}: shifts of three neurons, caught", percent * few.sum(), unit="%")
        yield figure(f"{readout}: chip time / a calibration's", share, most=0.2)
    for kind in ("analog", "analog,readout=spikes", "crossbar"):
        before, drifted, refreshed, share = over_chips(partial(warming, kind)).T
        yield figure(f"3 degrees on `{kind}`: before", before)
        yield figure(f"3 degrees on `{kind}`: after them", drifted)
        yield ratio(f"3 degrees on `{kind}`: refreshed / before", refreshed, before, most=1.5)
        yield figure(f"3 degrees on `{kind}`: chip time / a calibration's", share, most=0.25)
    yield from after_drift("steep")
    yield from trim.rows()
