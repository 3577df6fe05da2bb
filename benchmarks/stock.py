"""The rivals: a linear system as its users would build it in stock Nengo and in nengo-loihi."""

import warnings
from typing import Any, NamedTuple

import nengo
import numpy as np

import calib
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass


class Variant(NamedTuple):
    """One way to build the network. By default it is Principle III.

    `allowance` is a second lowpass in the loop that the matrices allow for, in seconds.
    """

    top_rates: tuple[int, int]
    allowance: float = 0.0
    loop_gain: float = 1.0
    input_gain: float = 1.0


def textbook_network(
    system: calib.LinearSystem,
    neurons: int,
    tau: float,
    dt: float,
    seed: int,
    variant: Variant,
) -> tuple[nengo.Network, nengo.Probe]:
    """Return a network for the system's task, and the probe of its state."""
    a, b = system.a, system.b
    allowance = variant.allowance
    rates = nengo.dists.Uniform(*variant.top_rates)
    c1, c2 = tau + allowance, tau * allowance
    with nengo.Network(seed=seed) as network:
        source = nengo.Node(nengo.processes.PresentInput(system.task.sample(dt), dt))
        state = nengo.Ensemble(neurons, len(a), max_rates=rates)
        to_state = variant.input_gain * (c1 * b + c2 * a @ b)
        nengo.Connection(source, state, transform=to_state, synapse=tau)
        nengo.Connection(
            state,
            state,
            transform=variant.loop_gain * (np.eye(len(a)) + c1 * a + c2 * a @ a),
            synapse=tau,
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
    network, probe = textbook_network(system, neurons, tau, dt, seed, Variant((200, 400)))
    return _error(system, nengo.Simulator(network, dt, progress_bar=False), probe)


def loihi_error(name: str, variant: Variant, seed: int) -> float:
    """Return the error in nengo-loihi's emulator. This changes Nengo's defaults for the process."""
    from devices.loihi.upstream import nengo_loihi

    nengo_loihi.set_defaults()
    system = calib.load_system(name)
    network, probe = textbook_network(system, 200, 0.1, 1e-3, seed, variant)
    with warnings.catch_warnings(action="ignore"):
        simulator = nengo_loihi.Simulator(network, target="sim", progress_bar=False)
        return _error(system, simulator, probe)
