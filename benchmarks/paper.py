"""The paper's method, and chips without mismatch.

The yardstick tasks: `integrator` on 512 neurons and `oscillator` on 1,024, read by their currents.
Drive and weights are unlimited. A chip with `mismatch=0` keeps its second pole and its pulse, which
Principle III ignores; the plain lowpass has neither. All step at 0.1 ms. Stock Nengo runs Principle
III on as many LIF neurons, with the same 31 ms lowpass or with the 100 ms of its tutorials, and at
its default step of 1 ms or at ours. Its figure is that of the better lowpass at each step.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Row, errors, figure, over_chips, ratio
from benchmarks.stock import nengo_error

PLAIN = "mismatch=0,tau2=0,pulse=0"


def stock(system: str, neurons: int, dt: float) -> tuple[float, np.ndarray]:
    """Return stock Nengo's better time constant, and its errors."""
    taus = (0.031, 0.1)
    found = over_chips(lambda seed: [nengo_error(system, neurons, x, dt, seed) for x in taus]).T
    best = found.mean(1).argmin()
    return taus[best], found[best]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for system, neurons, most in (("integrator", 512, 0.035), ("oscillator", 1024, None)):
        spec = f"analog,neurons={neurons}"
        (paper,) = errors(system, spec, ["paper"])
        nominal, matched = errors(system, f"{spec},mismatch=0", ["nominal", "paper"])
        (plain,) = errors(system, f"{spec},{PLAIN}", ["nominal"])
        yield figure(f"{system}: `paper`", paper, most)
        yield figure(f"{system}: `paper`, no mismatch", matched)
        yield ratio(f"{system}: `paper`, with mismatch / without", paper, matched, 1.15)
        yield figure(f"{system}: `nominal`, no mismatch, second pole and pulse ignored", nominal)
        yield figure(f"{system}: `nominal`, no mismatch, a plain lowpass", plain)
        for dt in (1e-3, 1e-4):
            tau, found = stock(system, neurons, dt)
            name = f"stock Nengo at {1e3 * dt:g} ms, {1e3 * tau:g} ms lowpass"
            yield figure(f"{system}: {name}", found)
