"""Nengo models, and the twin.

The models in `benchmarks/tutorials.py` for 2 s, `refined`, with as many neurons as each asks for.
Stock Nengo has perfect synapses and runs at 1 ms. Each side is scored on the probe against the
model's reference at its own step. `analog` has unlimited drive and weights, and steps at 0.1 ms.
`loihi` has limited drive, 8 bits, `mismatch=0.35`, tau 20 ms, a 6 s budget, and 3 chips.
"""

from collections.abc import Iterator

import nengo
import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips, ratio
from benchmarks.tutorials import MODELS, build, stock_output
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from devices import open_device


def stock(network: nengo.Network) -> float:
    """Return stock Nengo's error."""
    return nrmse(stock_output(network), calib.load_system(network).reference(1e-3, 0)[1])


def ours(spec: str, seed: int, budget: float) -> list[float]:
    """Return each model's error on one chip; NaN if it is refused."""
    device = open_device(spec)
    found = []
    board = calib.calibrate(device)
    for fill in MODELS:
        try:
            weights = calib.solve_weights(build(fill, seed), board, device=device, budget=budget)
            found.append(calib.validate_system(weights, device)[0].nrmse)
        except calib.CalibError:
            found.append(np.nan)
    return found


def twin_gap(seed: int) -> float:
    """Return the NRMSE of the twin against the device, on the integrator."""
    device = open_device(chip("analog,neurons=512", seed))
    dt = 1e-4
    board = calib.calibrate(device)
    weights = calib.solve_weights("integrator", board, device=device)
    inputs = weights.system.task.sample(dt)
    with nengo.Network(seed=seed) as network:
        twin = calib.twin(board, weights)
        nengo.Connection(
            nengo.Node(nengo.processes.PresentInput(inputs, dt)), twin.input, synapse=None
        )
        probe = nengo.Probe(twin.output)
    with nengo.Simulator(
        network, dt, model=nengo.builder.Model(dt), progress_bar=False
    ) as simulator:
        simulator.run_steps(len(inputs))
    return nrmse(
        *(lowpass(y, 0.01, dt) for y in (simulator.data[probe], calib.deploy(weights, device)))
    )


def rows() -> Iterator[Row]:
    """Yield the figures."""
    theirs = over_chips(lambda seed: [stock(build(fill, seed)) for fill in MODELS]).T
    analog = over_chips(lambda seed: ours(chip("analog", seed), seed, 20)).T
    spec = "loihi,neurons=600,mismatch=0.35,tau=0.02"
    loihi = over_chips(lambda seed: ours(f"{spec},seed={seed}", seed, 6), range(3)).T
    for fill, base, first, second in zip(MODELS, theirs, analog, loihi):
        name = fill.__name__.replace("_", " ")
        yield figure(f"{name}: stock Nengo", base)
        yield ratio(f"{name}: `analog` / stock", first, base, most=1.5)
        yield ratio(f"{name}: `loihi` / stock", second, base)
    yield figure("twin against the device", over_chips(twin_gap), most=0.05)
