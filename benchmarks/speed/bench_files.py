"""How the time to fit a Monte Carlo file grows with its runs."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import calib
from benchmarks.harness import Row, figure, ratio

SAMPLES = 200


def write_sweep(path: Path, runs: int, stacked: bool) -> np.ndarray:
    """Write a sweep, and return its time constants."""
    rng = np.random.default_rng(runs)
    taus = rng.lognormal(np.log(0.03), 0.25, runs)
    times = np.cumsum(rng.uniform(0.5e-3, 2.5e-3, (runs, SAMPLES)), 1)
    times -= times[:, :1]
    pairs = np.stack([times, -np.expm1(-times / taus[:, None])], -1)
    with path.open("w") as file:
        if stacked:
            file.write("time\tV(out)\n")
            for run, pair in enumerate(pairs, 1):
                file.write(f"Step Information: Run={run}  (Run: {run}/{runs})\n")
                np.savetxt(file, pair, "%.7g", "\t")
        else:
            header = (f"/out (mcparamset={i + 1}) {axis}" for i in range(runs) for axis in "XY")
            np.savetxt(file, np.hstack(pairs), "%.7g", ",", header=",".join(header), comments="")
    return taus


def timed_fit(runs: int, stacked: bool) -> tuple[float, float]:
    """Return the seconds that a fit takes, and its worst relative error."""
    with tempfile.TemporaryDirectory() as folder:
        sweep, board = Path(folder, "sweep.txt"), Path(folder, "board.h5")
        taus = write_sweep(sweep, runs, stacked)
        began = time.perf_counter()
        calib.fit(sweep, step_at=0, board=board)
        duration = time.perf_counter() - began
        return duration, np.abs(calib.load_board(board).synapses.lag / taus - 1).max()


def rows() -> Iterator[Row]:
    """Compare 1,000 runs with 100."""
    timed_fit(100, stacked=True)
    for layout, stacked in (("stacked", True), ("side by side", False)):
        turns = np.array([[timed_fit(runs, stacked) for runs in (100, 1000)] for _ in range(3)])
        (few, _), (many, errors) = turns.transpose(1, 2, 0)
        yield ratio(
            f"Monte Carlo file, {layout}: time for 1,000 runs / time for 100", many, few, most=12
        )
        yield figure(
            f"Monte Carlo file, {layout}: worst error of c1/c0 among 1,000",
            100 * errors.max(),
            unit="%",
        )
