"""Models of the kinds that Nengo's tutorials teach. Each function fills the open network."""

import nengo
import numpy as np
from nengo.processes import Piecewise, WhiteSignal

from calib.theory.delay import legendre_delay


def channel():
    """One ensemble passes a sine on to another."""
    first, second = nengo.Ensemble(100, 1), nengo.Ensemble(100, 1)
    nengo.Connection(nengo.Node(lambda t: np.sin(2 * np.pi * t)), first)
    nengo.Connection(first, second)
    nengo.Probe(second, synapse=0.01)


def squaring():
    """The second ensemble holds the square of the first."""
    first, second = nengo.Ensemble(100, 1), nengo.Ensemble(100, 1)
    nengo.Connection(nengo.Node(lambda t: np.sin(2 * np.pi * t)), first)
    nengo.Connection(first, second, function=np.square)
    nengo.Probe(second, synapse=0.01)


def product():
    """Two values meet in one ensemble, and their product goes to another."""
    both, result = nengo.Ensemble(200, 2, radius=15), nengo.Ensemble(100, 1, radius=80)
    for i, steps in enumerate(({0: 0, 0.4: 9, 1.2: -8}, {0: 8, 0.8: -5, 1.6: 3})):
        factor = nengo.Ensemble(100, 1, radius=10)
        nengo.Connection(nengo.Node(Piecewise(steps)), factor)
        nengo.Connection(factor, both[i])
    nengo.Connection(both, result, function=lambda x: x[0] * x[1])
    nengo.Probe(result, synapse=0.01)


def integrator():
    """Principle III with a 100 ms synapse."""
    memory = nengo.Ensemble(100, 1)
    pushes = nengo.Node(Piecewise({0: 0, 0.1: 2, 0.5: 0, 0.9: -3, 1.4: 0}))
    nengo.Connection(pushes, memory, transform=0.1, synapse=0.1)
    nengo.Connection(memory, memory, synapse=0.1)
    nengo.Probe(memory, synapse=0.01)


def controlled_integrator():
    """The second dimension sets how much of the first is fed back."""
    memory = nengo.Ensemble(225, 2, radius=1.5)
    pushes = nengo.Node(Piecewise({0: 0, 0.2: 4, 0.4: 0, 0.7: -7, 0.9: 0, 1.1: 6, 1.3: 0}))
    nengo.Connection(pushes, memory, transform=[[0.1], [0]], synapse=0.1)
    nengo.Connection(nengo.Node(Piecewise({0: 1, 1.5: 0.5})), memory[1])
    nengo.Connection(memory, memory[0], function=lambda x: x[0] * x[1], synapse=0.1)
    nengo.Probe(memory[0], synapse=0.01)


def oscillator():
    """A brief push through the default synapse starts a 1.6 Hz rotation."""
    state = nengo.Ensemble(200, 2)
    nengo.Connection(nengo.Node(Piecewise({0: [0.5, 0], 0.1: [0, 0]})), state)
    nengo.Connection(state, state, transform=[[1, 1], [-1, 1]], synapse=0.1)
    nengo.Probe(state, synapse=0.01)


def legendre_memory():
    """Six states over an EnsembleArray hold half a second of noise."""
    a, b = legendre_delay(0.5, 6)
    memory, recalled = nengo.networks.EnsembleArray(100, 6), nengo.Node(size_in=1)
    noise = nengo.Node(WhiteSignal(4, high=2, rms=0.3, y0=0, seed=1))
    nengo.Connection(noise, memory.input, transform=0.1 * b, synapse=0.1)
    nengo.Connection(memory.output, memory.input, transform=0.1 * a + np.eye(6), synapse=0.1)
    nengo.Connection(memory.output, recalled, transform=np.ones((1, 6)), synapse=None)
    nengo.Probe(recalled, synapse=0.01)


MODELS = (
    channel,
    squaring,
    product,
    integrator,
    controlled_integrator,
    oscillator,
    legendre_memory,
)


def build(fill, seed=0):
    """Return the network that `fill` makes."""
    with nengo.Network(fill.__name__, seed=seed) as network:
        fill()
    return network


def stock_output(network, duration=2.0, dt=1e-3):
    """Return what the stock simulator gives on the network's probes, side by side."""
    # A model of our own has no decoder cache, whose lock other processes may hold.
    with nengo.Simulator(
        network, dt, model=nengo.builder.Model(dt), progress_bar=False
    ) as simulator:
        simulator.run(duration)
    return np.hstack([simulator.data[probe] for probe in network.all_probes])
