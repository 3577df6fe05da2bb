"""The published spiking delays.

A 0.1 s delay on LIF neurons with identical synapses, and unlimited drive and weights. It is scored
against the truly delayed input after a 20 ms filter, as in the author's arvoelke/delay2017.
The targets are the figures in A. Voelker's thesis (2019). Order 6: 2,000 neurons, 15 Hz noise,
dt 10 us, tau 10 ms, 1 s. Order 27: 1,000 neurons, 50 Hz noise, dt 1 ms, tau 0.1 s. All but
Principle III are solved by `paper`. Our neurons also have membrane noise, and our tuning curves and
synapses are measured, not known.
"""

from collections.abc import Iterator

import calib
from benchmarks.harness import Row, chip, errors, figure, over_chips
from devices import open_device

ALIKE = "analog,mismatch=0,faults=0,pulse=0"
ORDER_6 = "delay,order=6,frequency=15,exact=true,duration=1,smoothing=0.02"
ORDER_27 = "delay,order=27,frequency=50,exact=true,smoothing=0.02"
CASES = (
    ("lowpass, Principle III", "tau2=0", "nominal", 0.702),
    ("double exponential", "tau2=0.002", "paper", 0.541),
    ("10 ms axonal delay, Lambert W", "tau2=0,delay=0.01", "paper", 0.205),
)


def order_6(seed: int) -> list[float]:
    """Return the error in each case."""
    found = []
    for _, option, method, _ in CASES:
        device = open_device(chip(f"{ALIKE},neurons=2000,dt=1e-5,tau=0.01,{option}", seed))
        calibration = calib.calibrate(device, effort=0.3)
        weights = calib.solve_weights(
            ORDER_6, calibration, method=method, lambert="delay" in option
        )
        found.append(calib.validate_system(weights, device, seed=seed)[0].nrmse)
    return found


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for (name, _, _, published), values in zip(CASES, over_chips(order_6).T):
        yield figure(f"order 6, {name}", values, published)
    spec = f"{ALIKE},neurons=1000,dt=0.001,tau=0.1,tau2=0"
    nominal, paper = errors(ORDER_27, spec, ["nominal", "paper"])
    yield figure("order 27, Principle III (published: 1.425)", nominal)
    yield figure("order 27, discrete mapping", paper, 0.387)
