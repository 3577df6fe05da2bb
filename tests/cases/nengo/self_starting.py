# Right: spike noise starts this limit cycle but Direct mode stays at 0; nudge the reference, or
# take an initial state.
import nengo


def cycle(v):
    grow = 1 + 0.4 * (0.5 - v @ v)
    return [grow * v[0] - 0.5 * v[1], grow * v[1] + 0.5 * v[0]]


with nengo.Network() as model:
    pool = nengo.Ensemble(300, 2)
    nengo.Connection(pool, pool, function=cycle, synapse=0.1)
    nengo.Probe(pool, synapse=0.02)
