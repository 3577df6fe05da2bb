"""Whether a bench fit that is `ok` is right.

The recordings are those of `benchmarks/bench_recordings.py`: steps, square waves, impulses, tones
and noise, with up to 1% of noise on the output and on the input, and three in ten at uneven times.
Four in ten have a tail, a zero or saturation, which the model lacks.
A fit is wrong if its c1/c0 is off by more than both 5% and three standard errors.
A recording is well posed if the model holds, and a single tone is not far above the corner.
Under one steady tone, a tail or a zero gives exactly what a single pole would, so no fit can tell.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import calib
from benchmarks.bench_recordings import draw
from benchmarks.harness import Row, over_chips

RECORDINGS = 1000


class Outcome(NamedTuple):
    """What became of one recording."""

    is_ok: bool
    is_wrong: bool
    is_well_posed: bool
    is_disguised: bool


def fit_one(seed: int) -> Outcome:
    """Fit one recording, from a file."""
    case = draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "r.npz"), **case.columns)
        found = calib.fit(Path(folder, "r.npz"), **case.options).synapses
    is_off = abs(found.lag[0] - case.lag) > max(0.05 * case.lag, 3 * found.lag_error[0])
    return Outcome(found.ok[0], found.ok[0] and is_off, case.is_well_posed, case.is_disguised)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    is_ok, is_wrong, is_well_posed, is_disguised = over_chips(fit_one, range(RECORDINGS)).T
    for what, counted in (
        ("`ok` fits that are wrong", is_ok),
        ("the same, without tails and zeros under one steady tone", is_ok & ~is_disguised),
    ):
        wrong = is_wrong[counted].mean()
        yield Row(what, f"{wrong:.1%} of {counted.sum()}", "< 1%", wrong < 0.01)
    kept = is_ok[is_well_posed].mean()
    measured = f"{kept:.1%} of {is_well_posed.sum()}"
    yield Row("well-posed recordings that are `ok`", measured, "≥ 95%", kept >= 0.95)
