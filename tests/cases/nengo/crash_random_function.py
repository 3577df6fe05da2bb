# Right: exit 2 saying that this connection's function is not repeatable; never exit 70.
import random

import nengo

with nengo.Network() as model:
    first, second = nengo.Ensemble(80, 1), nengo.Ensemble(80, 1)
    nengo.Connection(nengo.Node(0.4), first)
    nengo.Connection(nengo.Node(0.1), second)
    nengo.Connection(first, second, function=lambda v: random.uniform(-0.5, 0.5))
    nengo.Probe(second, synapse=0.02)
