# Right: score as without the last line; a probe on an input never touches the chip and must not
# improve the NRMSE.
import nengo

with nengo.Network() as model:
    source, store = nengo.Node(20), nengo.Ensemble(150, 1)
    nengo.Connection(source, store, transform=0.005, synapse=0.1)
    nengo.Connection(store, store, synapse=0.1)
    nengo.Probe(store, synapse=0.02)
    nengo.Probe(source, synapse=0.02)
