# Right: a constant-zero Node is a GUI slider; score on a test signal within the radius, with a
# warning.
import nengo

with nengo.Network() as model:
    pool = nengo.Ensemble(80, 1)
    nengo.Connection(nengo.Node(0), pool)
    nengo.Probe(pool, synapse=0.02)
