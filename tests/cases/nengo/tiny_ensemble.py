# Right: round up to the least that works, or name ensemble "pair"; the message blames the board ("2
# usable neurons of 2048").
import nengo

with nengo.Network() as model:
    pair = nengo.Ensemble(2, 1, label="pair")
    nengo.Connection(nengo.Node(0.4), pair)
    nengo.Probe(pair, synapse=0.02)
