"""Accuracy on the analog chip.

NRMSE on the two yardstick tasks: `integrator` on 512 neurons and `oscillator` on 1,024. A perfect
chip is the same chip with `mismatch=0`.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, errors, figure


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for system, neurons, most in (("integrator", 512, 0.035), ("oscillator", 1024, None)):
        spec = f"analog,neurons={neurons}"
        nominal, identified = errors(system, spec, ["nominal", "identified"])
        book, perfect = errors(system, f"{spec},mismatch=0", ["nominal", "identified"])
        yield figure(f"{system}, nominal", nominal)
        yield figure(f"{system}, identified", identified, most)
        yield figure(f"{system}, nominal on a perfect chip", book)
        yield figure(f"{system}, identified on a perfect chip", perfect)
        yield figure(
            f"{system}, identified / perfect chip", identified.mean() / perfect.mean(), 1.15
        )
