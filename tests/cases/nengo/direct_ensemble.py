# Right: accept; a Direct ensemble outside any loop is computed on the host and takes no neurons.
import nengo
import numpy as np

with nengo.Network() as model:
    pool, exact = nengo.Ensemble(100, 1), nengo.Ensemble(1, 1, neuron_type=nengo.Direct())
    nengo.Connection(nengo.Node(lambda t: 0.7 * np.sin(6 * t)), pool)
    nengo.Connection(pool, exact)
    nengo.Probe(exact, synapse=0.01)
