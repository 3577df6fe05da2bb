# Right: accept. Its 200 or so dimensions are in small ensembles, and 32-D binding is ordinary in
# SPA.
import nengo
import numpy as np

with nengo.Network() as model:
    bind = nengo.networks.CircularConvolution(20, 32)
    for port in (bind.input_a, bind.input_b):
        nengo.Connection(nengo.Node(np.eye(32)[1]), port)
    nengo.Probe(bind.output, synapse=0.02)
