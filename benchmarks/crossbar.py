"""Crossbar chips.

The `crossbar` emulator with 256 neurons. Time constants and gains have a CV of 25%, and single
connections one of 5%. Weights are limited as each row says; the drive is limited only by them.
The integrator follows 0.35 (1 - cos 2 pi t). The oscillator runs at 2 Hz, is damped at 0.5/s, and
gets one 200 ms kick of area 0.8. Both run for 2 s, and are scored after a 20 ms filter.
Van der Pol runs at 1.5 Hz, and the delay is one of 0.3 s. Those have 6 bits and a fan-in of 256.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio
from benchmarks.held_out import held_out_error
from calib.systems.standard import standard_systems
from devices import open_device

TASKS = standard_systems()
METHODS = ("nominal", "identified", "refined")
# Each with its options, the most for the refined tasks, and the least for nominal / refined.
LIMITS = {
    "6 bits, fan-in 256": ("levels=63,fan_in=256", (0.08, 0.1), 5),
    "4 bits, fan-in 64": ("levels=15,fan_in=64", (0.15, 0.15), 3),
    "signed 8 bits, 16 lines, no mismatch, 128 neurons": (
        "receptors=signed,levels=127,inputs=16,mismatch=0,neurons=128",
        (0.08, 0.12),
        None,
    ),
}
FURTHER = {
    "van der Pol": ("levels=63,fan_in=256", "van-der-pol,frequency=1.5"),
    "order-3 delay": ("levels=63,fan_in=256", "delay,order=3,theta=0.3"),
}


def score(system, device, board, method: str) -> tuple[float, float]:
    """Return one method's error on the task, and held out. Refused weights are run all the same."""
    weights = calib.solve_weights(system, board, method=method, device=device, force=True)
    (result,) = calib.validate_system(weights, device)
    return result.nrmse, held_out_error(weights, device, result)


def errors(name: str, scores: np.ndarray, most: float | None = None) -> Row:
    """Return the row for (chips, 2), the `score` of each chip."""
    return figure(name, scores[:, 0], most, held_out=scores[:, 1])


def tau_errors(device, board: calib.Calibration) -> list[float]:
    """Return each receptor's median error of tau in %, with the common offset removed."""
    errors = []
    for true, own in zip(device.truth.taus, board.by_receptor().values()):
        good = own.synapses.ok & ~device.truth.faulty
        miss = (own.synapses.time_constants[:, 0] - true)[good]
        errors.append(100 * np.median(np.abs(miss - np.median(miss)) / true[good]))
    return errors


def measure(seed: int) -> dict[tuple, Any]:
    """Return every figure of the chips with this seed."""
    found = {}
    for options in dict.fromkeys(x[0] for x in (*LIMITS.values(), *FURTHER.values())):
        device = open_device(chip(f"crossbar,{options}", seed))
        board = calib.calibrate(device)
        found[options, "tau"] = max(tau_errors(device, board))
        found[options, "chip time"] = board.chip_time
        for own, _, least in LIMITS.values():
            for task in TASKS if own == options else ():
                for method in METHODS[least is None :]:
                    found[options, task, method] = score(TASKS[task], device, board, method)
        for name, (own, system) in FURTHER.items():
            if own == options:
                found[name,] = score(system, device, board, "refined")
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    chips = over_chips(measure)
    found = {key: np.array([one[key] for one in chips]) for key in chips[0]}
    for name, (options, targets, least) in LIMITS.items():
        yield figure(
            f"{name}: median error of tau, worse receptor", found[options, "tau"], 3, unit="%"
        )
        yield figure(f"{name}: chip time to calibrate", found[options, "chip time"], 60, unit=" s")
        for task, most in zip(TASKS, targets):
            identified, refined = (found[options, task, method] for method in METHODS[1:])
            if least is not None:
                yield errors(f"{name}: {task}, nominal", found[options, task, "nominal"])
            yield errors(f"{name}: {task}, identified", identified)
            yield errors(f"{name}: {task}, refined", refined, most)
            yield ratio(f"{name}: {task}, identified / refined", identified[:, 0], refined[:, 0], 2)
            if least is not None:
                yield ratio(
                    f"{name}: {task}, nominal / refined",
                    found[options, task, "nominal"][:, 0],
                    refined[:, 0],
                    least=least,
                )
    for name in FURTHER:
        yield errors(f"{name}, refined", found[name,])
