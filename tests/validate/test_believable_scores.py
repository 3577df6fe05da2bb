"""Scores and causes that were once misjudged."""

import nengo
import numpy as np

import calib
from calib.validate.causes import _advice_on_neurons
from tests.once import solved
from tests.support import SMALL


def test_every_draw_of_a_sliders_signal_keeps_a_memory_within_its_radius():
    with nengo.Network(seed=0) as model:
        level = nengo.Ensemble(60, 1)
        nengo.Connection(nengo.Node(0), level)
        nengo.Connection(level, level, synapse=0.1)
        nengo.Probe(level, synapse=0.01)
    system = calib.load_system(model)
    peaks = [np.abs(system.reference(1e-3, seed)[1]).max() for seed in range(6)]
    assert min(peaks) > 0.5 and max(peaks) < 1


def test_more_neurons_are_advised_only_if_the_chip_has_them(calibration):
    whole_chip = solved("delay,order=6")
    assert "can hold about 2 such dimensions" in _advice_on_neurons(whole_chip, calibration, 0.16)
    with nengo.Network(seed=0) as model:
        value = nengo.Ensemble(40, 1)
        nengo.Connection(nengo.Node(np.sin), value)
    small = calib.solve_weights(model, calibration)
    assert f"more neurons, of the {calibration.usable.sum()}" in _advice_on_neurons(
        small, calibration, 0.2
    )


def test_deploy_writes_the_spikes_that_its_output_is_decoded_from(cli):
    weights = solved("oscillator")
    calib.save_weights("w.h5", weights)
    deploy = ("deploy", "w.h5", "--device", SMALL, "--force", "--output", "y.csv", "--spikes")
    assert cli(*deploy, "s.csv", "--json")["files"] == {"output": "y.csv", "spikes": "s.csv"}
    times, *outputs = np.loadtxt("y.csv", delimiter=",", skiprows=1).T
    fired, neurons, _ = np.loadtxt("s.csv", delimiter=",", skiprows=1).T
    decoded = np.zeros((len(times), 2))
    np.add.at(
        decoded, np.searchsorted(times, fired), weights.output_decoders.T[neurons.astype(int)]
    )
    late = times > 0.5  # The kick also reaches the output directly.
    np.testing.assert_allclose(
        decoded[late].T / weights.info.dt, np.array(outputs)[:, late], atol=1e-4
    )
    assert "same file" in cli(*deploy, "y.csv", code=2)
