# Right: the output is 0, as in spiking Nengo, since 0.3 is under the threshold; never 0.3 with a
# good score.
import nengo

with nengo.Network() as model:
    with nengo.presets.ThresholdingEnsembles(0.5):
        pool = nengo.Ensemble(100, 1)
    nengo.Connection(nengo.Node(0.3), pool)
    nengo.Probe(pool, synapse=0.02)
