"""BrainScaleS-2, DYNAP-SE and other crossbars that are not linear.

The [emulators](../../docs/vendor-chips.md) have 256 neurons, and open at their good operating
points. The tasks are [those of the crossbar](crossbar.md), at the chip's own speed. Refinement has
60 s at biological speed. All errors are held-out errors.

The row on properties without a term has half as many chips of `crossbar`, for each of
`depression=0.003`, `recurrent_gain=0.97` and `crosstalk=0.1`. Their weights are not refined.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import calib
from benchmarks.harness import CHIPS as N_CHIPS
from benchmarks.harness import Row, chip, figure, over_chips, ratio
from benchmarks.held_out import held_out_error
from calib.systems.standard import standard_systems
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
# These are also run by their data sheets.
REAL = ("brainscales", "dynapse")
UNMODELLED = ("depression=0.003", "recurrent_gain=0.97", "crosstalk=0.1")


class Score(NamedTuple):
    """The errors of some weights, and whether they were called good before they were scored."""

    held_out: float
    on_task: float
    is_good: bool


def measure(
    chip_for: Callable[[int], Any],
    methods: tuple[str, ...],
    seed: int,
    calibrate: Callable[[Any], calib.Calibration] = calib.calibrate,
) -> dict:
    """Return one chip's calibration, and for each task and method how its weights did."""
    device = chip_for(seed)
    board = calibrate(device)
    scale = board.info.scaled(1)
    found: dict = {"chip time": board.chip_time / scale, "lags": board.model.lags}
    for task, system in standard_systems(scale).items():
        for method in methods:
            weights = calib.solve_weights(
                system, board, method=method, device=device, budget=BUDGET * scale, force=True
            )
            (result,) = calib.validate_system(weights, device)
            held_out = held_out_error(weights, device, result)
            found[task, method] = Score(held_out, result.nrmse, weights.verdict == "good")
    return found


def error_rows(name: str, chips: np.ndarray, targets: dict) -> Iterator[Row]:
    """Yield the rows of one kind of chip, from what `measure` gave for each."""
    times = [x["chip time"] for x in chips]
    yield figure(f"`{name}`: chip time to calibrate", times, 120, unit=" s")
    for task, most in targets.items():
        baseline = [("nominal", None)] * ((task, "nominal") in chips[0])
        for method, target in (*baseline, *zip(METHODS, most)):
            errors = [x[task, method].held_out for x in chips]
            yield figure(f"`{name}`: {task}, {method}", errors, target)


def verdict_row(name: str, chips: Iterable[dict]) -> Row:
    """Return how often weights that were called good, unscored, were not."""
    scores = [x for chip in chips for x in chip.values() if isinstance(x, Score)]
    wrong = [x.on_task > 0.2 for x in scores if x.is_good]
    measured = f"{sum(wrong)} of {len(wrong)}, among {len(scores)}"
    what = f"{name}: weights that are called good, but score above 0.2"
    return Row(what, measured, "≤ 5%", sum(wrong) <= 0.05 * len(wrong))


def open_chip(spec: str, seed: int) -> Any:
    """Return one emulated chip."""
    return open_device(chip(spec, seed))


def rows() -> Iterator[Row]:
    """Yield the figures."""
    found = {
        spec: over_chips(
            partial(measure, partial(open_chip, spec), ("nominal",) * (spec in REAL) + METHODS)
        )
        for spec in CHIPS
    }
    for spec, targets in CHIPS.items():
        yield from error_rows(spec, found[spec], targets)
    for task in DYNAPSE:
        four, two = (
            [x[task, method].held_out for x in found[spec] for method in METHODS]
            for spec in ("dynapse", "dynapse,receptors=slow")
        )
        yield ratio(f"`dynapse`, {task}: four receptors / two", four, two, 1)
    yield verdict_row("these chips", np.concatenate(list(found.values())))
    lacking = [
        over_chips(
            partial(measure, partial(open_chip, f"crossbar,{x}"), METHODS[:1]),
            range(-(-N_CHIPS // 2)),
        )
        for x in UNMODELLED
    ]
    yield verdict_row("properties without a term", np.concatenate(lacking))
