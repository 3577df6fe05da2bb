"""Drift, refresh and kills.

The default chip, with unlimited drive and weights. Rates are over 10 checks of each of 10 chips.
Three neurons shift by 30% in tau and gain. Refreshed weights are the refined oscillator's, after 10
degrees and a year; a fresh start is a calibration and a refinement, and each error is the mean of 3
runs. For interpolation the same weights are made at 20 C and run at 30 C, with a second calibration
at 40 C or at 32 C. `mild` drift is exactly the curve that is interpolated, so it is the best case.
`steep` drift is [of another shape and size](../../docs/emulator.md#drift), in the somas too.
After 3 degrees of `mild` drift, the oscillator is at 5 Hz on `analog` and at 2 Hz on `crossbar`.
Its weights are identified on half of the chips and refined on the others.
Kills are SIGKILL at a uniformly random moment of a job on 256 neurons, all on one board file.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio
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


def losses(kills: int) -> int:
    """Kill jobs on one board file, and return how often a stored calibration was lost."""
    rng = np.random.default_rng(0)
    lost = 0
    spec = "analog,neurons=256"
    with tempfile.TemporaryDirectory() as folder:
        board, weights = Path(folder, "b.h5"), Path(folder, "w.h5")
        calib.solve_weights("integrator", calib.calibrate(spec, board), weights)
        jobs = [
            (calib.calibrate, (spec, board)),
            (calib.refresh, (weights, f"{spec},temperature=30", board, weights)),
        ]

        def run(job: int, patience: float | None) -> float:
            process = multiprocessing.get_context("fork").Process(
                target=jobs[job][0], args=jobs[job][1]
            )
            began = time.perf_counter()
            process.start()
            process.join(patience)
            process.kill()
            process.join()
            return time.perf_counter() - began

        calib.refresh(*jobs[1][1])
        lengths = [run(job, None) for job in (0, 1)]
        for kill in range(kills):
            before = [past.id for past in calib.load_history(board)]
            run(kill % 2, rng.uniform(0, lengths[kill % 2]))
            try:
                calib.load_weights(weights)
                after = [calib.load_board(board, number).id for number in range(1, len(before) + 1)]
            except calib.InputError:
                after = []
            lost += after != before
    return lost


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
        yield figure(f"{readout}: false alarms in 100", false.sum(), most=2)
        yield figure(f"{readout}: 5% shifts of all caught in 100", common.sum(), least=95)
        yield figure(f"{readout}: shifts of three neurons caught in 100", few.sum())
        yield figure(f"{readout}: chip time / a calibration's", share, most=0.2)
    for kind in ("analog", "analog,readout=spikes", "crossbar"):
        before, drifted, refreshed, share = over_chips(partial(warming, kind)).T
        yield figure(f"3 degrees on `{kind}`: before", before)
        yield figure(f"3 degrees on `{kind}`: after them", drifted)
        yield ratio(f"3 degrees on `{kind}`: refreshed / before", refreshed, before, most=1.5)
        yield figure(f"3 degrees on `{kind}`: chip time / a calibration's", share, most=0.25)
    yield from after_drift("mild")
    yield from after_drift("steep")
    yield figure("calibrations lost in 100 kills", losses(100), most=0)
