"""The yardstick's figures: errors by kind of chip, verdicts, and two sets of outcomes in pairs."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from benchmarks.harness import Row, resampled
from benchmarks.pages import markdown_table
from benchmarks.yardstick.chips import KINDS
from benchmarks.yardstick.jobs import SHORT
from benchmarks.yardstick.outcomes import METHODS, Outcome
from calib.systems.scores import BAD_NRMSE, GOOD_NRMSE

# The most for the median and the ninth decile on short tasks: identified, and then refined.
_FACTORIZED, _CROSSBAR = ((0.05, 0.12), (0.04, 0.08)), ((0.12, 0.25), (0.06, 0.1))
TARGETS = {
    "analog": _FACTORIZED,
    "loihi": _FACTORIZED,
    "crossbar": _CROSSBAR,
    "brainscales": _CROSSBAR,
    "dynapse": ((0.15, 0.3), (0.08, 0.15)),
}
WRONG_NRMSE = 2 * GOOD_NRMSE


def _quantiles(what: str, errors: Sequence[float], most: tuple[float, float] | None) -> Row:
    found = np.quantile(errors, (0.5, 0.9))
    measured = "{:#.2g}, {:#.2g}".format(*found) + f" (of {len(errors)})"
    if most is None:
        return Row(what, measured)
    return Row(what, measured, "≤ {:g}, {:g}".format(*most), bool((found <= most).all()))


def _share(
    what: str, flags: Iterable[bool], most: int | None = None, least: int | None = None
) -> Row:
    counted = list(flags)
    measured, percent = (
        f"{sum(counted)} of {len(counted)}",
        100 * sum(counted) / (len(counted) or 1),
    )
    if most is not None:
        return Row(what, measured, f"≤ {most}%", percent <= most)
    if least is not None:
        return Row(what, measured, f"≥ {least}%", percent >= least)
    return Row(what, measured)


def error_rows(outcomes: Sequence[Outcome]) -> Iterator[Row]:
    """Yield the median and the ninth decile of the sound chips' held-out errors."""
    sound = [x for x in outcomes if not x.unmodelled]
    for is_short, length in ((True, f"up to {SHORT} s"), (False, "longer")):
        for kind in KINDS:
            own = [x for x in sound if x.kind == kind and (x.job.duration <= SHORT) == is_short]
            for method, most in zip(METHODS, TARGETS[kind]) if own else ():
                errors = [x.error(method) for x in own]
                yield _quantiles(
                    f"`{kind}`, {length}: {method}", errors, most if is_short else None
                )
    times = [x.chip_time for x in sound if x.chip_time]
    yield _share("calibrations that take over 120 s of chip time", (x > 120 for x in times), most=0)


def verdict_rows(outcomes: Sequence[Outcome]) -> Iterator[Row]:
    """Yield the counts of refusals, wrong verdicts and false alarms, over both methods."""
    for name, is_sound in (("sound chips", True), ("chips that the model cannot describe", False)):
        own = [x for x in outcomes if is_sound != bool(x.unmodelled)]
        yield _share(f"refusals of {name}", (m in x.refusals for x in own for m in METHODS))
    scores = [each for x in outcomes for each in x.scores.values()]
    changed = [x.changed for x in outcomes if x.changed]
    good = [x for x in scores if x.run.nrmse <= GOOD_NRMSE]
    runs = [x.run for x in scores] + changed
    yield _share(
        "weights called good that score above 0.2",
        (x.run.nrmse > WRONG_NRMSE for x in scores if x.verdict == "good"),
        most=2,
    )
    what = "weights that score under 0.1 and are called good"
    yield _share(what, (x.verdict == "good" for x in good), least=70)
    yield _share(
        "runs called good that score above 0.2",
        (x.nrmse > WRONG_NRMSE for x in runs if x.verdict == "good"),
        most=2,
    )
    bad = [x for x in runs if x.nrmse > BAD_NRMSE]
    yield _share("bad runs that end with exit code 0", (not x.failed for x in bad), most=0)
    what = "runs under 0.1 on an unchanged chip that fail or warn"
    yield _share(what, (x.run.failed or x.run.warned for x in good), most=2)
    what = "runs above 0.2 on a changed chip that end with exit code 0"
    yield _share(what, (not x.failed for x in changed if x.nrmse > WRONG_NRMSE))
    swapped = [x.changed for x in outcomes if x.changed and x.change == "swap"]
    yield _share("swapped chips that are named as such", (x.called_another for x in swapped))
    others = (x.called_another for x in runs if not any(x is run for run in swapped))
    yield _share("other runs that are called another chip's", others)


def _described(outcome: Outcome) -> list[str]:
    job, trouble = outcome.job, f" with {outcome.unmodelled}" * bool(outcome.unmodelled)
    task = f"{job.name}, {job.hertz:g} Hz, {job.duration:g} s"
    return [str(outcome.number), outcome.kind + trouble, task]


def _score(outcome: Outcome, method: str) -> str:
    scores = outcome.scores.get(method)
    return f"{scores.held_out:.3f} {scores.verdict}" if scores else "refused"


def draw_table(outcomes: Sequence[Outcome]) -> str:
    """Return each draw's held-out errors and verdicts, the worst first."""
    worst_first = sorted(outcomes, key=lambda x: -x.error(METHODS[-1]))
    rows = [[*_described(x), *(_score(x, method) for method in METHODS)] for x in worst_first]
    return markdown_table(["draw", "chip", "job", *METHODS], rows)


def paired(before: Iterable[Outcome], after: Iterable[Outcome]) -> list[tuple[Outcome, Outcome]]:
    """Return the draws that have the same chip and job in both."""
    earlier = {(x.spec, x.job): x for x in before}
    return [(earlier[x.spec, x.job], x) for x in after if (x.spec, x.job) in earlier]


def pair_table(pairs: Sequence[tuple[Outcome, Outcome]]) -> str:
    """Return each draw's held-out errors and verdicts, before and after."""
    rows = [
        [*_described(new), *(f"{_score(old, x)} -> {_score(new, x)}" for x in METHODS)]
        for old, new in pairs
    ]
    return markdown_table(["draw", "chip", "job", *METHODS], rows)


def _factor(what: str, ratios: Sequence[float]) -> Row:
    logs = np.log(ratios)
    low, high = np.exp(np.quantile(logs[resampled(len(logs))].mean(1), (0.025, 0.975)))
    return Row(what, f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f}, of {len(logs)})")


def change_rows(pairs: Sequence[tuple[Outcome, Outcome]]) -> Iterator[Row]:
    """Yield the geometric means of after / before on the sound chips, with their 95% intervals."""
    sound = [(old, new) for old, new in pairs if not new.unmodelled]
    groups = {f"`{kind}`": [x for x in sound if x[1].kind == kind] for kind in KINDS}
    for name, own in (groups | {"all": sound}).items():
        for method in METHODS if own else ():
            ratios = [new.error(method) / old.error(method) for old, new in own]
            yield _factor(f"{name}, {method}: error, after / before", ratios)
    yield _factor("computing, after / before", [new.seconds / old.seconds for old, new in pairs])
