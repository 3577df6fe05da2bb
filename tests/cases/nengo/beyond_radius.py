# Right: saturate near the radius as spiking Nengo does, score against that, and warn that "store"
# is overdriven.
import nengo

with nengo.Network() as model:
    store = nengo.Ensemble(150, 1, label="store")
    nengo.Connection(nengo.Node(1), store, transform=0.1, synapse=0.1)
    nengo.Connection(store, store, synapse=0.1)
    nengo.Probe(store, synapse=0.02)
