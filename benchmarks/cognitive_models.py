"""Models that compute with their neurons' tuning. Each function fills the open network."""

import nengo
import numpy as np
from nengo import spa
from nengo.processes import Piecewise, PresentInput


def thresholding():
    """A sine passes only where it is above 0.3."""
    with nengo.presets.ThresholdingEnsembles(0.3):
        pool = nengo.Ensemble(100, 1)
    nengo.Connection(nengo.Node(lambda t: 0.9 * np.sin(2 * np.pi * t)), pool)
    nengo.Probe(pool, synapse=0.03)


def action_selection():
    """A basal ganglia and a thalamus pick the best of three actions, as that changes."""
    basal_ganglia, thalamus = nengo.networks.BasalGanglia(3), nengo.networks.Thalamus(3)
    utilities = Piecewise({0: [0.8, 0.3, 0.2], 0.7: [0.3, 0.9, 0.4], 1.4: [0.2, 0.4, 0.7]})
    nengo.Connection(nengo.Node(utilities), basal_ganglia.input, synapse=None)
    nengo.Connection(basal_ganglia.output, thalamus.input)
    nengo.Probe(thalamus.output, synapse=0.03)


def gated_memory():
    """A memory holds its value while the gate is closed, though the input moves on."""
    memory = nengo.networks.InputGatedMemory(100, 2)
    nengo.Connection(nengo.Node(Piecewise({0: [0.7, -0.4], 0.7: [-0.3, 0.5]})), memory.input)
    nengo.Connection(nengo.Node(Piecewise({0: 0, 0.5: 1, 1.2: 0, 1.6: 1})), memory.gate)
    nengo.Probe(memory.output, synapse=0.03)


def binding(dimensions=16, neurons=200):
    """The circular convolution of four pairs of unit vectors in turn."""
    convolution = nengo.networks.CircularConvolution(neurons, dimensions)
    vectors = np.random.default_rng(0).standard_normal((2, 4, dimensions))
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    for port, own in zip((convolution.input_a, convolution.input_b), vectors):
        nengo.Connection(nengo.Node(PresentInput(own, 0.5)), port)
    nengo.Probe(convolution.output, synapse=0.03)


def spa_sequence():
    """A cue sets a 16-D state to A, and two rules take it to B and then to C."""
    vocabulary = spa.Vocabulary(16, rng=np.random.RandomState(0))
    vocabulary.parse("A + B + C")
    with spa.SPA(vocabs=[vocabulary]) as model:
        model.state = spa.State(16)
        rules = (
            "dot(state, A) --> state = B",
            "dot(state, B) --> state = C",
            "dot(state, C) --> state = C",
        )
        model.basal_ganglia = spa.BasalGanglia(spa.Actions(*rules))
        model.thalamus = spa.Thalamus(model.basal_ganglia)
        model.cue = spa.Input(state=lambda t: "A" if t < 0.1 else "0")
    nengo.Probe(model.state.output, synapse=0.03)


def spa_routing():
    """A rule opens a channel from one 16-D state to another, for as long as a cue lasts."""
    vocabulary = spa.Vocabulary(16, rng=np.random.RandomState(0))
    vocabulary.parse("GO + REST + A + B")
    with spa.SPA(vocabs=[vocabulary]) as model:
        model.cue, model.source, model.target = (spa.State(16) for _ in range(3))
        rules = ("dot(cue, GO) --> target = source", "0.5 --> target = REST")
        model.basal_ganglia = spa.BasalGanglia(spa.Actions(*rules))
        model.thalamus = spa.Thalamus(model.basal_ganglia)
        model.inputs = spa.Input(
            cue=lambda t: "GO" if 0.5 < t < 1.4 else "0", source=lambda t: "A" if t < 1 else "B"
        )
    nengo.Probe(model.target.output, synapse=0.03)


MODELS = (thresholding, action_selection, gated_memory, binding, spa_sequence, spa_routing)
