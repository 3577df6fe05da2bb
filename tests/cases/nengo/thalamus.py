# Right: winner-take-all, about [1, 0, 0] as in spiking Nengo. Direct mode loses the rectification
# and runs away.
import nengo

with nengo.Network() as model:
    select = nengo.networks.Thalamus(3)
    nengo.Connection(nengo.Node([0, -1, -1.2]), select.input)
    nengo.Probe(select.output, synapse=0.02)
