# Right: accept; the function is wanted only on its connection's eval_points.
import nengo
import numpy as np

with nengo.Network() as model:
    pool, root = nengo.Ensemble(100, 1), nengo.Node(size_in=1)
    nengo.Connection(nengo.Node(lambda t: 0.5 + 0.4 * np.sin(6 * t)), pool)
    nengo.Connection(pool, root, function=np.sqrt, eval_points=nengo.dists.Uniform(0, 1))
    nengo.Probe(root, synapse=0.01)
