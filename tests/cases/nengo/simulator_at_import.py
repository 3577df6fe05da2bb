# Right: the script fails only in its Simulator, meant for other hardware; take the finished model,
# with a warning.
import nengo


class OtherBackend(nengo.Simulator):
    def run(self, *args, **kwargs):
        raise RuntimeError("no board attached")


with nengo.Network() as model:
    pool = nengo.Ensemble(80, 1)
    nengo.Connection(nengo.Node(0.4), pool)
    nengo.Probe(pool, synapse=0.02)
with OtherBackend(model, progress_bar=False) as simulator:
    simulator.run(1)
