# Right: accept, and choose the action that spiking Nengo chooses (the real trigger of
# crash_listed_twice.py).
import nengo
from nengo import spa

with spa.SPA(seed=0) as model:
    model.item = spa.State(4, subdimensions=4)
    model.pick = spa.BasalGanglia(spa.Actions("dot(item, P) --> item = Q", "0.4 --> item = P"))
    model.route = spa.Thalamus(model.pick)
    nengo.Probe(model.item.output, synapse=0.02)
