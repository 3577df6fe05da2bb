# Right: Direct mode sits on the unstable point x=0, which any neurons leave; warn or nudge, and do
# not score the chip about 1.
import nengo

with nengo.Network() as model:
    pool = nengo.Ensemble(300, 2)
    nengo.Connection(pool, pool, function=lambda v: [2 * v[0] - 2 * v[0] ** 3, 0.2], synapse=0.1)
    nengo.Probe(pool, synapse=0.02)
