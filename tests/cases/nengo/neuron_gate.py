# Right: a uniform negative weight onto .neurons is a gate: 0.5, then 0 from t=1.
import nengo
import numpy as np

with nengo.Network() as model:
    pool = nengo.Ensemble(80, 1)
    nengo.Connection(nengo.Node(0.5), pool)
    nengo.Connection(nengo.Node(lambda t: t > 1), pool.neurons, transform=np.full((80, 1), -3))
    nengo.Probe(pool, synapse=0.02)
