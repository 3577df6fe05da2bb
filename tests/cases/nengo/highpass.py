# Right: a highpass, within 0.1 of stock Nengo; not an output near 0. Lead-lag filters keep their
# zero too.
import nengo
import numpy as np

with nengo.Network() as model:
    first, second = nengo.Ensemble(100, 1), nengo.Ensemble(100, 1)
    nengo.Connection(nengo.Node(lambda t: 0.7 * np.sin(10 * np.pi * t)), first)
    nengo.Connection(first, second, synapse=nengo.LinearFilter([0.05, 0], [0.05, 1]))
    nengo.Probe(second, synapse=0.01)
