"""Loihi, on nengo-loihi's emulator.

200 neurons, tau 100 ms and `mismatch=0.35` unless stated. The integrator is the 5 Hz yardstick.
It does not have to be slowed for our 24 input lines a channel. The oscillator is at 3 Hz. Stock
`nengo_loihi.Simulator` (Principle III, `nengo_loihi.set_defaults()`, as many neurons) takes inputs
of at most 1, so both sides of that comparison run a 1 Hz integrator and a 0.2 s kick. The delay
task is the order-3 one above, on 384 neurons with tau 10 ms; the thesis measured 0.15 on a Loihi.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.harness import Row, figure, over_chips
from benchmarks.robustness import DELAY_TASK
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from devices import open_device

OSCILLATOR = "oscillator,frequency=3"
SLOWED = ("integrator,frequency=1", f"{OSCILLATOR},kick=0.2")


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


def stock(name: str, seed: int) -> float:
    """Return the error of the textbook network in the stock simulator."""
    import nengo

    from devices.loihi.upstream import nengo_loihi

    system = calib.load_system(name)
    tau = 0.1
    dt = 1e-3
    inputs = system.task.sample(dt)
    nengo_loihi.set_defaults()
    with nengo.Network(seed=seed) as model:
        source = nengo.Node(nengo.processes.PresentInput(inputs, dt))
        state = nengo.Ensemble(200, system.n_states)
        nengo.Connection(source, state, transform=tau * system.b, synapse=tau)
        nengo.Connection(
            state, state, transform=tau * system.a + np.eye(system.n_states), synapse=tau
        )
        probe = nengo.Probe(state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with nengo_loihi.Simulator(model, target="sim", progress_bar=False) as simulator:
            simulator.run_steps(len(inputs))
    output = simulator.data[probe]
    return nrmse(lowpass(output, 0.01, dt), lowpass(system.simulate(inputs, dt), 0.01, dt))


def matched(seed: int) -> list[float]:
    """Return the figures of one chip without mismatch, and the stock simulator's."""
    device = open_device(f"loihi,seed={seed}")
    board = calib.calibrate(device)
    found = [score("integrator", device, board, "identified")]
    for name in SLOWED:
        found += [score(name, device, board, "refined"), stock(name, seed)]
    delay = calib.validate_system(
        DELAY_TASK, f"loihi,neurons=384,tau=0.01,seed={seed}", methods=["refined"], seed=seed
    )
    return [*found, delay[0].nrmse]


def rows() -> Iterator[Row]:
    """Yield the figures."""
    pole, nominal, identified, refined, full, full_bits, factorized, bits = over_chips(mismatched).T
    perfect, *slowed, delay = over_chips(matched).T
    yield figure("error of tau in a chip's worst neuron", pole, most=0.2, unit="%")
    yield figure("integrator, nominal", nominal)
    yield figure("integrator, identified", identified, most=0.1)
    yield figure("integrator, refined", refined, most=0.1)
    yield figure("integrator, refined / nominal", refined.mean() / nominal.mean(), most=0.333)
    yield figure("integrator, identified without mismatch", perfect)
    yield figure("integrator, refined / that", refined.mean() / perfect.mean(), most=1)
    yield figure("integrator, factorized / full: error", factorized.mean() / full.mean(), most=1.3)
    yield figure("integrator, factorized / full: memory", bits.mean() / full_bits.mean(), most=0.25)

    for name, ours, theirs in zip(("integrator", "oscillator"), slowed[::2], slowed[1::2]):
        yield figure(f"no mismatch, slowed {name}: refined", ours)
        yield figure(f"no mismatch, slowed {name}: stock", theirs)
        yield figure(
            f"no mismatch, slowed {name}: stock / refined", theirs.mean() / ours.mean(), least=2
        )
    yield figure("no mismatch, order-3 delay: refined", delay, most=0.1)
