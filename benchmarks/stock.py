"""The rivals: a linear system as its users would build it in stock Nengo and in nengo-loihi."""

import warnings
from typing import Any, NamedTuple

import nengo
import numpy as np

import calib
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass


def textbook_network(
    system: calib.LinearSystem,
    neurons: int,
    tau: float,
    dt: float,
    seed: int,
    allowance: float = 0.0,
    full_weights: bool = False,
    **tuning: Any,
) -> tuple[nengo.Network, nengo.Probe]:
    """Return Principle III's network for the system's task, and the probe of its state.

    With an `allowance`, the matrices allow for a second lowpass of so many seconds in the loop.
    """
    a, b = system.a, system.b
    c1, c2 = tau + allowance, tau * allowance
    with nengo.Network(seed=seed) as network:
        source = nengo.Node(nengo.processes.PresentInput(system.task.sample(dt), dt))
        state = nengo.Ensemble(neurons, len(a), **tuning)
        nengo.Connection(source, state, transform=c1 * b + c2 * a @ b, synapse=tau)
        nengo.Connection(
            state,
            state,
            transform=np.eye(len(a)) + c1 * a + c2 * a @ a,
            synapse=tau,
            solver=nengo.solvers.LstsqL2(weights=full_weights),
        )
        return network, nengo.Probe(state)


def _error(system: calib.LinearSystem, simulator: Any, probe: nengo.Probe) -> float:
    dt = simulator.dt
    inputs = system.task.sample(dt)
    with simulator:
        simulator.run_steps(len(inputs))
    signals = simulator.data[probe], system.simulate(inputs, dt)
    return nrmse(*(lowpass(signal, system.task.smoothing, dt) for signal in signals))


def nengo_error(name: str, neurons: int, tau: float, dt: float, seed: int) -> float:
    """Return the error of Principle III in Nengo's own simulator."""
    system = calib.load_system(name)
    network, probe = textbook_network(system, neurons, tau, dt, seed)
    return _error(system, nengo.Simulator(network, dt, progress_bar=False), probe)


class LoihiVariant(NamedTuple):
    """One way to build the network for nengo-loihi."""

    full_weights: bool
    allowance: float
    top_rates: tuple[int, int]

    def __str__(self) -> str:
        form = "full weights" if self.full_weights else "decoded"
        low, high = self.top_rates
        return f"{form}, allowing for {1e3 * self.allowance:g} ms, {low}-{high} Hz"


def loihi_error(name: str, variant: LoihiVariant, seed: int) -> float:
    """Return the error in nengo-loihi's emulator. This changes Nengo's defaults for the process."""
    from devices.loihi.upstream import nengo_loihi

    nengo_loihi.set_defaults()
    system = calib.load_system(name)
    network, probe = textbook_network(
        system,
        200,
        0.1,
        1e-3,
        seed,
        variant.allowance,
        variant.full_weights,
        max_rates=nengo.dists.Uniform(*variant.top_rates),
    )
    with warnings.catch_warnings(action="ignore"):
        simulator = nengo_loihi.Simulator(network, target="sim", progress_bar=False)
        return _error(system, simulator, probe)
