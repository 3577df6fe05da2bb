"""A head-direction ring. A landmark sets the heading, which then follows the turns."""

import nengo
import numpy as np
from nengo.processes import Piecewise

TAU = 0.1  # Of the ring's own synapse, in seconds.
TOP_SPEED = 6.0  # In radians a second.
RADIUS = 0.8


def onward(state):
    """Turn the heading by the third dimension, and pull it to the ring."""
    x, y, turning = state
    pull = 3 * (1 - np.hypot(x, y) / RADIUS) * np.hypot(x, y)
    return (
        x + TAU * (pull * x - TOP_SPEED * turning * y),
        y + TAU * (pull * y + TOP_SPEED * turning * x),
    )


with nengo.Network("head direction", seed=0) as model:
    landmark = nengo.Node(Piecewise({0: RADIUS, 0.1: 0}), label="landmark")
    turns = nengo.Node(Piecewise({0: 0, 0.3: 0.7, 1.0: 0, 1.3: -0.7}), label="turns")
    ring = nengo.Ensemble(256, 3, radius=1.2, label="ring")
    nengo.Connection(landmark, ring[0], synapse=TAU)
    nengo.Connection(turns, ring[2], synapse=0.05)
    nengo.Connection(ring, ring[:2], function=onward, synapse=TAU)
    heading = nengo.Probe(ring[:2], synapse=0.03)
    spikes = nengo.Probe(ring.neurons)
