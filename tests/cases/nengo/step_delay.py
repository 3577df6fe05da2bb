# Right: at dt = 1 ms, aim at what is scored. Nengo delays each synapse by a step, which is half of
# the error on loihi.
import nengo
import numpy as np

with nengo.Network() as model:
    pool = nengo.Ensemble(200, 1)
    nengo.Connection(nengo.Node(lambda t: 0.7 * np.sin(20 * np.pi * t)), pool)
    nengo.Probe(pool, synapse=0.01)
