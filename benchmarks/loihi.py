"""Loihi, on nengo-loihi's emulator.

200 neurons, tau 100 ms and `mismatch=0.35` unless stated. Weights have 8 bits, and the drive is
limited. The integrator is the 5 Hz yardstick. The delay task is that of `robustness`, on 384
neurons with tau 10 ms; the thesis measured 0.15 on a real Loihi, and 0.148 on this emulator.

Stock `nengo_loihi.Simulator` takes inputs of at most 1, so both sides of that comparison run a 1 Hz
integrator, and a 3 Hz oscillator with a 0.2 s kick. Its default is decoded connections, whose
decode neurons add a documented 5 ms filter, and top rates of 100-120 Hz. Ours top out near 220 Hz.
At its best, stock has decoded connections or full weights, and its default rates or ours. For each
of those, 40 trials of Nelder-Mead tune the filter that it allows for, the loop's gain and the
input's gain, on the scored task itself.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import calib
from benchmarks.harness import Row, figure, over_chips, ratio
from benchmarks.robustness import DELAY_TASK
from benchmarks.stock import Variant, loihi_error, tuned_for_loihi
from devices import open_device

OSCILLATOR = "oscillator,frequency=3"
SLOWED = ("integrator,frequency=1", f"{OSCILLATOR},kick=0.2")
DEFAULT = Variant((100, 120))
STARTS = [
    Variant(rates, full_weights, 0.0 if full_weights else 6.5e-3)
    for full_weights in (False, True)
    for rates in (DEFAULT.top_rates, (200, 240))
]


def score(system, device, calibration, method: str) -> float:
    """Return one method's error."""
    return calib.validate_system(system, device, calibration, methods=[method])[0].nrmse


def mismatched(seed: int) -> list[float]:
    """Return the figures of one chip with mismatch."""
    spec = f"loihi,mismatch=0.35,seed={seed}"
    device = open_device(spec)
    board = calib.calibrate(device)
    found = [100 * np.abs(board.synapses.time_constants[:, 0] / device.truth.tau - 1).max()]
    found += [score("integrator", device, board, method) for method in ("nominal", "identified")]
    weights = calib.solve_weights("integrator", board, device=device)
    found.append(calib.validate_system(weights, device)[0].nrmse)
    for form in ("full", "factorized"):
        forced = open_device(f"{spec},weights={form}")
        found += [calib.validate_system(weights, forced)[0].nrmse, forced.wiring.bits]
    return found


def matched(seed: int) -> list[float]:
    """Return the figures of one chip without mismatch."""
    device = open_device(f"loihi,seed={seed}")
    board = calib.calibrate(device)
    found = [score("integrator", device, board, "identified")]
    found += [score(name, device, board, "refined") for name in SLOWED]
    delay = calib.validate_system(
        DELAY_TASK, f"loihi,neurons=384,tau=0.01,seed={seed}", methods=["refined"], seed=seed
    )
    return [*found, delay[0].nrmse]


def stock_errors(system: str, variants: list[Variant], seed: int) -> list[float]:
    """Return the stock simulator's error with each variant."""
    return [loihi_error(system, variant, seed) for variant in variants]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    pole, nominal, identified, refined, full, full_bits, factorized, bits = over_chips(mismatched).T
    perfect, *slowed, delay = over_chips(matched).T
    yield figure("error of tau in a chip's worst neuron", pole, most=0.2, unit="%")
    yield figure("integrator, nominal", nominal)
    yield figure("integrator, identified", identified, most=0.1)
    yield figure("integrator, refined", refined, most=0.1)
    yield ratio("integrator, refined / nominal", refined, nominal, most=0.333)
    yield figure("integrator, identified without mismatch", perfect)
    yield ratio("integrator, refined / that", refined, perfect, most=1)
    yield ratio("integrator, factorized / full: error", factorized, full, most=1.3)
    yield ratio("integrator, factorized / full: memory", bits, full_bits, most=0.25)
    yield figure("no mismatch, order-3 delay: refined", delay, most=0.1)
    for system, ours in zip(SLOWED, slowed):
        name = f"no mismatch, slowed {system.partition(',')[0]}"
        tuned = Parallel(-1)(delayed(tuned_for_loihi)(system, start) for start in STARTS)
        variants = [DEFAULT, DEFAULT._replace(allowance=5e-3), *tuned]
        theirs = over_chips(partial(stock_errors, system, variants)).T
        best = theirs.mean(1).argmin()
        yield figure(f"{name}: refined", ours)
        yield figure(f"{name}: stock, by Principle III", theirs[0])
        yield figure(f"{name}: stock, allowing for 5 ms", theirs[1])
        yield figure(f"{name}: stock at its best ({variants[best]})", theirs[best])
        yield ratio(f"{name}: stock at its best / refined", theirs[best], ours, least=2)
