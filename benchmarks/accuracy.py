"""Accuracy on the analog chip.

NRMSE on the two yardstick tasks: `integrator` on 512 neurons and `oscillator` on 1,024. A perfect
chip is the same chip with `mismatch=0`. Refinement has its default 20 s of chip time.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, errors, figure

METHODS = ["nominal", "identified", "refined"]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for system, neurons, most in (
        ("integrator", 512, (0.035, 0.02)),
        ("oscillator", 1024, (None, 0.08)),
    ):
        spec = f"analog,neurons={neurons}"
        nominal, identified, refined = errors(system, spec, METHODS)
        book, perfect = errors(system, f"{spec},mismatch=0", METHODS[:2])
        yield figure(f"{system}, nominal", nominal)
        yield figure(f"{system}, identified", identified, most[0])
        yield figure(f"{system}, refined", refined, most[1])
        yield figure(f"{system}, nominal on a perfect chip", book)
        yield figure(f"{system}, identified on a perfect chip", perfect)
        yield figure(
            f"{system}, identified / identified on a perfect chip",
            identified.mean() / perfect.mean(),
            1.15,
        )
    for name, baseline in (("nominal", nominal), ("identified on a perfect chip", perfect)):
        yield figure(f"oscillator, {name} / refined", baseline.mean() / refined.mean(), least=4)
