# Right: realise a lowpass for each dimension, as two sliced connections are; the product refuses
# its own HeterogeneousSynapse.
import nengo

import calib

with nengo.Network() as model:
    first, second = nengo.Ensemble(200, 2), nengo.Ensemble(200, 2)
    nengo.Connection(nengo.Node([0.4, -0.4]), first)
    nengo.Connection(first, second, synapse=calib.HeterogeneousSynapse([[0.01], [0.1]]))
    nengo.Probe(second, synapse=0.02)
