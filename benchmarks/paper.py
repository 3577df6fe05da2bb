"""The paper's method, against its published figures.

The targets are the figures in A. Voelker's thesis (2019). All are of a 0.1 s delay, scored after a
20 ms filter, as in the author's arvoelke/delay2017.

Orders 6 and 27 run on LIF neurons with identical synapses, and unlimited drive and weights. They
are scored against the truly delayed input. All but Principle III are solved by `paper`.
Order 6 has 2,000 neurons, 15 Hz noise, dt 10 us and tau 10 ms, for 1 s. Order 27 has 1,000 neurons,
50 Hz noise, dt 1 ms and tau 0.1 s. Our neurons also have membrane noise, and are only measured.

Order 3 has 3 Hz noise, and is scored over 100 taps of the window against the ideal order-3 system.
It is refined on 384 neurons with 8 bits. The published figures are of a real Braindrop and of
Loihi's emulator. Our `braindrop` is the easier chip: its drive is unlimited, and each neuron has a
synapse of its own, where Braindrop shares one among four.

The last rows show what each part of the method buys, on the 5 Hz oscillator and the default
`analog` chip. The control gives every neuron the chip's mean poles and delay, but its own gain.
Stock Nengo runs Principle III on as many LIF neurons, with the better of a 31 and a 100 ms lowpass.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import calib
from benchmarks.harness import Row, chip, errors, figure, over_chips, ratio
from benchmarks.stock import nengo_error
from calib.theory import series
from devices import open_device

ALIKE = "analog,mismatch=0,faults=0,pulse=0"
ORDER_6 = "delay,order=6,frequency=15,exact=true,duration=1,smoothing=0.02"
ORDER_27 = "delay,order=27,frequency=50,exact=true,smoothing=0.02"
ORDER_6_CASES = (
    ("lowpass, Principle III", "tau2=0", "nominal", 0.702),
    ("double exponential", "tau2=0.002", "paper", 0.541),
    ("10 ms axonal delay, Lambert W", "tau2=0,delay=0.01", "paper", 0.205),
)
ORDER_3 = "delay,order=3,taps=100,frequency=3,smoothing=0.02,duration=4"
ORDER_3_CHIPS = {"braindrop,tau=0.018,weight_bits=8": 0.16, "loihi,tau=0.01": 0.148}


def order_6(seed: int) -> list[float]:
    """Return the error in each case."""
    found = []
    for _, option, method, _ in ORDER_6_CASES:
        device = open_device(chip(f"{ALIKE},neurons=2000,dt=1e-5,tau=0.01,{option}", seed))
        calibration = calib.calibrate(device, effort=0.3)
        weights = calib.solve_weights(
            ORDER_6, calibration, method=method, lambert="delay" in option
        )
        found.append(calib.validate_system(weights, device, seed=seed)[0].nrmse)
    return found


def published() -> Iterator[Row]:
    """Yield the figures of the delays."""
    for (name, _, _, most), values in zip(ORDER_6_CASES, over_chips(order_6).T):
        yield figure(f"order 6, {name}", values, most)
    spec = f"{ALIKE},neurons=1000,dt=0.001,tau=0.1,tau2=0"
    nominal, paper = errors(ORDER_27, spec, ["nominal", "paper"])
    yield figure("order 27, Principle III (published: 1.425)", nominal)
    yield figure("order 27, discrete mapping", paper, 0.387)
    for spec, most in ORDER_3_CHIPS.items():
        (refined,) = errors(ORDER_3, f"{spec},neurons=384", ["refined"])
        yield figure(f"order 3 on `{spec}`", refined, most)


def with_mean_synapses(calibration: calib.Calibration) -> calib.Calibration:
    """Return the calibration with the chip's mean poles and delay in every synapse."""
    found, n = calibration.synapses, len(calibration.synapses)
    taus = found.time_constants[found.ok].mean(0)[:2]
    pulse = found.lag[found.ok].mean() - taus.sum()
    polynomial = np.tile(series.truncate(series.from_time_constants(taus), 4), (n, 1))
    alike = replace(found, polynomial=polynomial, delay=np.full(n, pulse))
    return replace(calibration, synapses=alike)


def ablation(seed: int) -> dict[str, float]:
    """Return the oscillator's error with each part of the method."""
    device, matched = (open_device(chip(spec, seed)) for spec in ("analog", "analog,mismatch=0"))
    board = calib.calibrate(device)
    steps = {
        "Principle III (`nominal`)": (device, board, "nominal"),
        "each neuron's own synapse (`paper`)": (device, board, "paper"),
        "`paper` on a chip without mismatch": (matched, None, "paper"),
        "with dynamic responses (`identified`)": (device, board, "identified"),
        "the same, from spikes": (device, calib.calibrate(device, readout="spikes"), "identified"),
        "refined": (device, board, "refined"),
        "control": (device, with_mean_synapses(board), "refined"),
    }
    return {
        name: calib.validate_system("oscillator", on, known, methods=[method])[0].nrmse
        for name, (on, known, method) in steps.items()
    }


def stock(dt: float) -> np.ndarray:
    """Return stock Nengo's errors with the better time constant."""
    found = over_chips(
        lambda seed: [nengo_error("oscillator", 1024, tau, dt, seed) for tau in (0.031, 0.1)]
    ).T
    return found[found.mean(1).argmin()]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    yield from published()
    chips = over_chips(ablation)
    found = {name: [one[name] for one in chips] for name in chips[0]}
    for name, values in found.items():
        yield figure(f"oscillator: {name}", values)
    yield ratio("oscillator: control / refined", found["control"], found["refined"])
    for dt in (1e-3, 1e-4):
        yield figure(f"oscillator: stock Nengo at {1e3 * dt:g} ms", stock(dt))
