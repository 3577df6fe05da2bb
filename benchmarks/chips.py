"""One oscillator on each chip.

Each emulator has the options in its row, and otherwise its defaults. It is calibrated from its
spikes alone. Errors are [held-out errors](../README.md#the-held-out-error).

On the crossbars, the oscillator runs at 2 Hz, is damped at 0.5/s, and gets one 200 ms kick of area
0.8. It runs for 2 s, and is scored after a 20 ms filter. On the other chips it is the built-in,
undamped one. Refinement has its default budget. Times are at biological speed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import calib
from benchmarks.harness import CHIPS, Row, chip, figure, over_chips
from benchmarks.held_out import HeldOut
from calib.systems.standard import standard_systems
from devices import open_device

METHODS = ("nominal", "identified", "refined")


class Case(NamedTuple):
    """A row of the README's table. Without a `system`, it has the standard, damped oscillator."""

    name: str
    spec: str
    task: str
    system: str | None = None


CASES = (
    Case("BrainScaleS-2, 256 neurons", "brainscales", "2 Hz, 20 ms"),
    Case("DYNAP-SE, 256 neurons", "dynapse", "2 Hz, 20 ms"),
    Case(
        "Loihi with added mismatch, 200 neurons",
        "loihi,mismatch=0.35",
        "3 Hz, 10 ms",
        "oscillator,frequency=3",
    ),
    Case("Linear crossbar, 4 bits, 256 neurons", "crossbar,levels=15,fan_in=64", "2 Hz, 20 ms"),
    Case(
        "Analog like Braindrop, 8 bits, 1,024 neurons",
        "analog,drive_limit=3,weight_bits=8",
        "5 Hz, 10 ms",
        "oscillator",
    ),
)


def held_out_errors(
    case: Case, device: object, board: calib.Calibration, methods: tuple[str, ...]
) -> list[float]:
    """Return each method's error. Weights that would be refused are run all the same."""
    scale = board.info.scaled(1)
    system = calib.load_system(case.system or standard_systems(scale)["oscillator"])
    held_out, errors = HeldOut(system), []
    for method in methods:
        weights = calib.solve_weights(system, board, method=method, device=device, force=True)
        (result,) = calib.validate_system(weights, device)
        errors.append(held_out.error(weights, device, result.nrmse))
    return errors


def measure(task: tuple[Case, int]) -> list[float]:
    """Return one chip's chip time to calibrate, and its error by each method."""
    case, seed = task
    device = open_device(chip(case.spec, seed))
    board = calib.calibrate(device, readout="spikes")
    return [board.chip_time / board.info.scaled(1), *held_out_errors(case, device, board, METHODS)]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    found = over_chips(measure, [(case, seed) for case in CASES for seed in range(CHIPS)])
    for case, own in zip(CASES, found.reshape(len(CASES), CHIPS, -1)):
        yield figure(f"`{case.spec}`: chip time to calibrate", own[:, 0], 120, unit=" s")
        for method, errors in zip(METHODS, own.T[1:]):
            yield figure(f"`{case.spec}`: {method}", errors)
