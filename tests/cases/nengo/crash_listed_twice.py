# Right: never exit 70; spa.BasalGanglia and spa.Thalamus are listed twice in model.networks, so
# take each node, ensemble and connection once.
import nengo

with nengo.Network() as model:
    with nengo.Network() as part:
        pool = nengo.Ensemble(80, 1)
        nengo.Connection(nengo.Node(0.4), pool)
    nengo.Network.add(part)  # What a second call of Network.__init__ does in those SPA modules.
    nengo.Probe(pool, synapse=0.02)
