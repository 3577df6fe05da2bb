"""Calibrations and weights that many tests start from. Each is made once in a run."""

import hashlib
from functools import cache
from pathlib import Path

from filelock import FileLock

import calib
from tests.support import SMALL

# The folder that all workers share. `conftest.py` sets it.
folder = Path()


@cache
def calibrated(spec, effort=1.0):
    """Return a chip's calibration, which the first worker to need it leaves for the others."""
    path = folder / f"{hashlib.sha256(f'{spec} {effort}'.encode()).hexdigest()[:16]}.h5"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            calib.save_board(path, calib.calibrate(spec, effort=effort))
    return calib.load_board(path)


@cache
def solved(system, method="identified"):
    """Return weights from the calibration of `SMALL`, which the fixture `board` holds."""
    return calib.solve_weights(system, calibrated(SMALL), method=method)
