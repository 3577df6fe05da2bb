"""Drift, refresh and kills.

The default chip. Rates are over 10 checks of each of 10 chips. Refreshed weights are the refined
oscillator's, after 10 degrees and a year; a fresh start is a calibration and a refinement, and each
error is the mean of 3 runs. For interpolation the same weights are made at 20 C and run at 30 C.
Kills are SIGKILL at a uniformly random moment of a job on 256 neurons, all on one board file.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips
from calib.probe.session import Session
from devices import open_device

SLOWER = "tau=0.03255,nominal_tau=0.031"


def alarms(readout: str, seed: int) -> list[float]:
    """Return the alarms in 10 checks unchanged and 10 with tau 5% longer, and their chip time."""
    spec = f"analog,readout={readout},seed={seed}"
    stored = calib.calibrate(chip(f"analog,readout={readout}", seed))
    same, moved = (
        [calib.check_drift(f"{spec},noise_seed={k}{more}", stored, seed=k) for k in range(10)]
        for more in ("", f",{SLOWER}")
    )
    counts = [sum(check.drifted for check in checks) for checks in (same, moved)]
    return [*counts, same[0].chip_time / stored.chip_time]


def error(weights: calib.Solution, spec: str) -> float:
    """Return the mean error of three runs."""
    device = open_device(spec)
    return float(np.mean([calib.validate_system(weights, device)[0].nrmse for _ in range(3)]))


def start_afresh(spec: str, board: Path | None = None) -> tuple[calib.Solution, float]:
    """Return refined weights from a new calibration, and the chip time of both."""
    session = Session(open_device(spec))
    weights = calib.solve_weights("oscillator", calib.calibrate(session, board), device=session)
    return weights, session.chip_time


def refreshing(seed: int) -> list[float]:
    """Return errors before drift, after it, refreshed and fresh; and the share of chip time."""
    new, old = chip("analog", seed), chip("analog,temperature=35,age=365", seed)
    with tempfile.TemporaryDirectory() as folder:
        weights, _ = start_afresh(new, Path(folder, "b.h5"))
        foreseen = calib.check_drift(old, Path(folder, "b.h5"), weights).added_nrmse
        done = calib.refresh(weights, old, Path(folder, "b.h5"))
    fresh, spent = start_afresh(old)
    found = [error(weights, new), *(error(w, old) for w in (weights, done.solution, fresh))]
    return [*found, done.calibration.chip_time / spent, foreseen]


def interpolating(seed: int) -> list[float]:
    """Return errors at 20 C, at 30 C, and at 30 C after interpolating."""
    cool, warm, hot = (chip(f"analog,temperature={degrees}", seed) for degrees in (20, 30, 40))
    with tempfile.TemporaryDirectory() as folder:
        weights, _ = start_afresh(cool, Path(folder, "b.h5"))
        calib.calibrate(hot, Path(folder, "b.h5"))
        between = calib.refresh(weights, None, Path(folder, "b.h5"), temperature=30).solution
    return [error(weights, cool), error(weights, warm), error(between, warm)]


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


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for readout in ("current", "spikes"):
        false, caught, share = over_chips(lambda seed, r=readout: alarms(r, seed)).T
        yield figure(f"{readout}: false alarms in 100", false.sum(), most=2)
        yield figure(f"{readout}: 5% shifts caught in 100", caught.sum(), least=95)
        yield figure(f"{readout}: chip time / a calibration's", share.max(), most=0.2)
    before, drifted, refreshed, fresh, share, foreseen = over_chips(refreshing).T
    yield figure("oscillator before the drift", before)
    yield figure("after it", drifted)
    yield figure("added error that `drift --weights` foresaw", foreseen)
    yield figure("after / before", drifted.mean() / before.mean(), least=3)
    yield figure("refreshed", refreshed)
    yield figure("refreshed / a fresh start", refreshed.mean() / fresh.mean(), most=1.2)
    yield figure("chip time of refresh / a fresh start's", share, most=0.5)
    cool, warm, between = over_chips(interpolating).mean(0)
    yield figure(
        "share of the error added at 30 C that interpolation removes",
        (warm - between) / (warm - cool),
        least=0.667,
    )
    yield figure("calibrations lost in 100 kills", losses(100), most=0)
