"""What benchmarks share: running chips side by side, intervals, and rows of the table."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import calib
from benchmarks.pages import markdown_table
from calib.validate.intervals import half_interval

# `make bench CHIPS=10` gives narrower intervals, and says so on the page.
CHIPS = int(os.environ.get("CHIPS", 6))
# Figures that take minutes for each chip have half as many.
FEW_CHIPS = range(-(-CHIPS // 2))


@dataclass(frozen=True)
class Row:
    """One figure. `met` is None where there is no target."""

    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def table(rows: list[Row]) -> str:
    """Return the rows as Markdown."""
    verdicts = {True: "met", False: "**missed**", None: ""}
    body = [[row.what, row.measured, row.target, verdicts[row.met]] for row in rows]
    return markdown_table(["figure", "measured", "target", ""], body)


def over_chips(measure: Callable[[Any], Any], seeds: Iterable[Any] = range(CHIPS)) -> np.ndarray:
    """Return `measure(seed)` for each chip, stacked."""

    def quietly(seed: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", calib.CalibWarning)
            return measure(seed)

    return np.array(Parallel(-1, batch_size=1)(delayed(quietly)(seed) for seed in seeds))


def chip(spec: str, seed: int) -> str:
    """Return the spec of one chip, with its noise seeded too. Loihi has one seed for both."""
    noise = "" if spec.startswith("loihi") else f",noise_seed={1000 + seed}"
    return f"{spec},seed={seed}{noise}"


def errors(system: Any, spec: str, methods: Sequence[str]) -> np.ndarray:
    """Return (methods, chips): the NRMSE after calibrating each chip."""

    def measure(seed: int) -> list[float]:
        results = calib.validate_system(system, chip(spec, seed), methods=methods, seed=seed)
        return [result.nrmse for result in results]

    return over_chips(measure).T


def figure(
    what: str,
    values: Any,
    most: float | None = None,
    least: float | None = None,
    unit: str = "",
) -> Row:
    """Return a row for one number, or for the mean of several with its 95% interval."""
    mean = float(np.mean(values))
    limits = (("≥", least), ("≤", most))
    bounds = [f"{sign} {bound:g}{unit}" for sign, bound in limits if bound is not None]
    met = (most is None or mean <= most) and (least is None or mean >= least)
    return Row(
        what,
        _mean_and_interval(values) + unit,
        ", ".join(bounds),
        met if bounds else None,
    )


def ratio(
    what: str, top: Any, bottom: Any, most: float | None = None, least: float | None = None
) -> Row:
    """Return a row for the ratio of two means, with its 95% interval from resampling.

    Values are resampled in pairs, unless their numbers differ.
    """
    top, bottom = np.asarray(top, float), np.asarray(bottom, float)
    tops, bottoms = resampled(len(top)), resampled(len(bottom))
    low, high = np.quantile(top[tops].mean(1) / bottom[bottoms].mean(1), (0.025, 0.975))
    row = figure(what, top.mean() / bottom.mean(), most, least)
    return replace(row, measured=f"{row.measured} ({_number(low)} to {_number(high)})")


def resampled(count: int) -> np.ndarray:
    """Return (4000, count) indices, drawn with replacement. They are the same for equal counts."""
    return np.random.default_rng(count).integers(count, size=(4000, count))


def timings(*works: Callable[[], object], repeats: int = 5) -> np.ndarray:
    """Return (works, repeats) seconds. The works take turns, after one run each to warm up."""
    seconds = np.empty((len(works), repeats + 1))
    for turn in range(repeats + 1):
        for index, work in enumerate(works):
            began = time.perf_counter()
            work()
            seconds[index, turn] = time.perf_counter() - began
    return seconds[:, 1:]


def _mean_and_interval(values: Any) -> str:
    values = np.atleast_1d(np.asarray(values, float))
    text = _number(values.mean())
    if len(values) > 1 and np.ptp(values) > 1e-12:
        text += f" ± {half_interval(values):.2g}"
    return text


def _number(value: float) -> str:
    return f"{value:.3g}" if value < 999.5 else f"{value:,.0f}"
