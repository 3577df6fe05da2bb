"""The paper's method on static tuning curves.

The yardstick tasks: `integrator` on 512 neurons and `oscillator` on 1,024, read by their currents.
A perfect chip is the same chip with `mismatch=0`; it keeps its second pole and its pulse.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, errors, figure


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for system, neurons, most in (("integrator", 512, 0.035), ("oscillator", 1024, None)):
        spec = f"analog,neurons={neurons}"
        (paper,) = errors(system, spec, ["paper"])
        nominal, perfect = errors(system, f"{spec},mismatch=0", ["nominal", "paper"])
        yield figure(f"{system}, paper", paper, most)
        yield figure(f"{system}, nominal on a perfect chip", nominal)
        yield figure(f"{system}, paper on a perfect chip", perfect)
        yield figure(
            f"{system}, paper / paper on a perfect chip", paper.mean() / perfect.mean(), 1.15
        )
