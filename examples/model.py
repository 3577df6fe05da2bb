"""A Nengo model, as Nengo GUI would open it.

calib run examples/model.py
"""

import nengo
import numpy as np

with nengo.Network() as model:
    wave = nengo.Node(lambda t: np.sin(2 * np.pi * t), label="wave")
    value = nengo.Ensemble(200, 1, label="value")
    square = nengo.Ensemble(200, 1, label="square")
    nengo.Connection(wave, value)
    nengo.Connection(value, square, function=np.square, synapse=0.02)
    nengo.Probe(square, synapse=0.01)
