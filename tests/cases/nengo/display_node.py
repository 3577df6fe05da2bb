# Right: a Node with size_out 0 feeds nothing back, so it is not in the loop; ignore it or make it
# an output.
import nengo

seen = []
with nengo.Network() as model:
    pool = nengo.Ensemble(80, 1)
    nengo.Connection(nengo.Node(0.4), pool)
    nengo.Connection(pool, nengo.Node(lambda t, v: seen.append(v[0]), size_in=1, size_out=0))
    nengo.Probe(pool, synapse=0.02)
