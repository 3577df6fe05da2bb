"""BrainScaleS-2, DYNAP-SE and other crossbars that are not linear.

The [emulators](vendor-chips.md) have 256 neurons, and open at their good operating points. The
tasks are those of the section on crossbars, at the chip's own speed. Refinement has 60 s at
biological speed. All errors are held-out errors.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import calib
from benchmarks.crossbar import tasks
from benchmarks.harness import Row, chip, figure, over_chips
from benchmarks.held_out import held_out_error
from devices import open_device

BUDGET = 60
METHODS = ("identified", "refined")
# The most for each task's held-out error, by method.
USUAL = {"integrator": (0.15, 0.06), "oscillator": (0.15, 0.08)}
DYNAPSE = {"integrator": (0.2, 0.1), "oscillator": (0.2, 0.12)}
CHIPS = {
    "brainscales": USUAL,
    "dynapse,receptors=slow": DYNAPSE,
    "dynapse": DYNAPSE,
    "crossbar,compression=0.3": USUAL,
}
# The model has no term for these. They count only in the last row, and are not refined.
UNMODELLED = ("depression=0.003", "recurrent_gain=0.97", "crosstalk=0.1")


def measure(spec: str, methods: tuple[str, ...], seed: int) -> dict:
    """Return one chip's time to calibrate, and for each task and method how its weights did."""
    device = open_device(chip(spec, seed))
    board = calib.calibrate(device)
    scale = board.info.scaled(1)
    found: dict = {"chip time": board.chip_time / scale}
    for task, system in tasks(scale).items():
        for method in methods:
            weights = calib.solve_weights(
                system, board, method=method, device=device, budget=BUDGET * scale, force=True
            )
            (result,) = calib.validate_system(weights, device)
            held_out = held_out_error(weights, device, result)
            found[task, method] = held_out, result.nrmse, weights.verdict == "good"
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    scores = []
    for spec, targets in CHIPS.items():
        chips = over_chips(partial(measure, spec, METHODS))
        yield figure(
            f"`{spec}`: chip time to calibrate", [x["chip time"] for x in chips], 120, unit=" s"
        )
        for task, most in targets.items():
            for method, target in zip(METHODS, most):
                scores += [x[task, method] for x in chips]
                yield figure(
                    f"`{spec}`: {task}, {method}", [x[task, method][0] for x in chips], target
                )
    for option in UNMODELLED:
        chips = over_chips(partial(measure, f"crossbar,{option}", METHODS[:1]))
        scores += [x[task, METHODS[0]] for x in chips for task in USUAL]
    _, on_task, is_good = np.array(scores).T
    name = (
        f"of {is_good.sum():.0f} unscored weights that are called good, those that score above 0.2"
    )
    yield figure(name, 100 * (is_good @ (on_task > 0.2)) / max(is_good.sum(), 1), 5, unit="%")
