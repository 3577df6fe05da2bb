"""`calib.Simulator`, against stock Nengo."""

import nengo
import numpy as np
import pytest
from nengo.exceptions import SimulatorClosed
from nengo.processes import WhiteSignal

import calib
from benchmarks import tutorials
from benchmarks.troubled_chip import TroubledChip
from calib.systems.scores import nrmse
from devices import open_device
from tests.once import calibrated
from tests.support import CROSSBAR, SMALL


def stock(model, seconds, **options):
    dt = options.get("dt", 1e-3)
    with nengo.Simulator(
        model, model=nengo.builder.Model(dt), progress_bar=False, **options
    ) as sim:
        sim.run(seconds)
    return sim


def channel(source=lambda t: 0.8 * np.sin(6 * t), gain=1.0):
    with nengo.Network("channel", seed=0) as model:
        model.source = nengo.Node(source)
        model.value = nengo.Ensemble(100, 1)
        model.link = nengo.Connection(model.source, model.value, transform=gain, synapse=0.02)
        model.probe = nengo.Probe(model.value, synapse=0.02)
    return model


@pytest.fixture(scope="module")
def weights(calibration):
    return calib.solve_weights(channel(), calibration)


@pytest.mark.parametrize("dt", [1e-3, 2.5e-4, 5e-5])
def test_times_and_shapes_are_nengos_whatever_the_chips_step(weights, dt):
    model = channel()
    with calib.Simulator(model, dt, device=SMALL, weights=weights) as sim:
        sim.run(0.5)
    theirs = stock(model, 0.5, dt=dt)
    assert (sim.n_steps, sim.time, sim.dt) == (theirs.n_steps, pytest.approx(0.5), dt)
    np.testing.assert_array_equal(sim.trange(), theirs.trange())
    assert nrmse(sim.data[model.probe], theirs.data[model.probe]) < 0.1
    assert sim.verdict == "good"


def test_with_no_arguments_it_calibrates_an_emulator_and_shows_every_kind_of_probe():
    model, heard = channel(WhiteSignal(2, 3, 0.3, seed=1)), []
    with model:
        of_input = nengo.Probe(model.source, synapse=0.01, sample_every=0.003)
        of_link, into = nengo.Probe(model.link), nengo.Probe(model.value, "input", synapse=0.01)
        spikes, few = nengo.Probe(model.value.neurons), nengo.Probe(model.value.neurons[2:5])
        filtered = nengo.Probe(model.value.neurons, synapse=0.02)
        listener = nengo.Node(lambda t, x: heard.append((t, *x)), size_in=1)
        nengo.Connection(model.value, listener, synapse=0.02)
    theirs = stock(model, 1)
    heard.clear()
    with calib.Simulator(model) as sim:
        sim.run(1)
    np.testing.assert_array_equal(sim.trange(sample_every=0.003), theirs.trange(sample_every=0.003))
    for probe in (of_input, into):
        np.testing.assert_allclose(sim.data[probe], theirs.data[probe], atol=1e-9)
    np.testing.assert_allclose(sim.data[of_link][1:], theirs.data[of_link][:-1], atol=1e-9)
    np.testing.assert_allclose(heard, np.column_stack([sim.trange(), sim.data[model.probe]]))

    rates = sim.data[spikes]
    assert rates.shape == (1000, 100) and (sim.data[few] == rates[:, 2:5]).all()
    assert sim.data[filtered][1:] == pytest.approx(nengo.Lowpass(0.02).filt(rates, y0=0)[:-1])
    smooth = sim.data[filtered] @ sim.data[model.value].encoders[:, 0]
    assert np.corrcoef(smooth, sim.data[model.probe][:, 0])[0, 1] > 0.9


def test_a_second_run_goes_on_and_changes_nothing_that_was_read(weights):
    level = [0.6]
    model, chip = channel(lambda t: level[0]), open_device(SMALL)
    with calib.Simulator(model, device=chip, weights=weights) as sim:
        sim.run(0.3)
        first = sim.data[model.probe]
        before, level[0] = first.copy(), -0.6
        sim.run(0.2)
        for _ in range(100):
            sim.step()
        whole = sim.data[model.probe]
        assert (first == before).all() and (whole[:300] == before).all() and len(whole) == 600
        assert whole[[300, -1], 0] == pytest.approx([0.6, -0.6], abs=0.1)
        sim.reset()
        assert sim.time == 0 and sim.data[model.probe].shape == (0, 1)
    with pytest.raises(SimulatorClosed):
        sim.run(0.1)


def test_a_seed_repeats_a_run_and_saved_weights_serve_again(tmp_path):
    model = channel(WhiteSignal(2, 3, 0.3))
    with calib.Simulator(model, seed=3, method="identified") as sim:
        sim.run(0.3)
    calib.save_weights(tmp_path / "w.h5", sim.weights)
    with calib.Simulator(model, seed=3, weights=tmp_path / "w.h5") as again:
        again.run(0.3)
        np.testing.assert_array_equal(again.data[model.probe], sim.data[model.probe])
        again.reset(seed=4)
        again.run(0.3)
    assert again.board is None and nrmse(again.data[model.probe], sim.data[model.probe]) > 0.2


def test_weights_of_another_model_of_the_same_shape_are_refused(weights):
    with pytest.raises(calib.InputError, match="not the model that these weights are for"):
        calib.Simulator(channel(gain=0.8), device=SMALL, weights=weights)


def test_a_run_on_a_changed_chip_fails_and_keeps_its_data():
    model = channel()
    solved = calib.solve_weights(model, calib.calibrate(TroubledChip()))
    sim = calib.Simulator(model, device=TroubledChip(silent=0.6), weights=solved)
    with sim, pytest.raises(calib.CheckError, match="this run"):
        sim.run(1)
    assert sim.data[model.probe].shape == (1000, 1)


def test_a_device_that_fails_leaves_time_and_data_in_step(weights):
    model, chip = channel(), open_device(SMALL)
    with calib.Simulator(model, device=chip, weights=weights) as sim:
        sim.run(0.3)
        chip.run = None
        with pytest.raises(calib.DeviceError):
            sim.run(0.2)
    assert len(sim.trange()) == len(sim.data[model.probe]) == 300


def test_a_brief_run_is_not_failed_for_its_spike_noise(weights):
    with calib.Simulator(channel(), device=SMALL, weights=weights) as sim:
        for _ in range(3):
            sim.run_steps(4)
            assert sim.verdict != "bad"


def test_what_cannot_run_is_refused_by_name_before_the_device_is_opened():
    model = channel()
    with model:
        nengo.Probe(model.value.neurons, "voltage", label="membranes")
    with pytest.raises(calib.InputError, match='"membranes" cannot be mapped'):
        calib.Simulator(model, device="no such device")
    model = channel()
    with model:
        host = nengo.Node(lambda t, x: -x, size_in=1, label="controller")
        nengo.Connection(model.value, host)
        nengo.Connection(host, model.value)
    with pytest.raises(calib.InputError, match=r'"controller".*in the loop'):
        calib.Simulator(model, device="no such device")


def test_an_ensemble_that_only_its_spikes_are_probed_of_gets_neurons(calibration):
    model = channel()
    with model:
        aside = nengo.Ensemble(40, 1)
        nengo.Connection(model.source, aside)
        spikes = nengo.Probe(aside.neurons)
    with calib.Simulator(model, device=SMALL, board=calibration, method="identified") as sim:
        sim.run(1)
    assert (sim.data[spikes].sum(0) > 0).mean() > 0.7
    assert not set(sim.data[aside].ids) & set(sim.data[model.value].ids)
    assert calib.validate_system(sim.weights, SMALL, script=model)[0].nrmse < 0.15


def test_an_ensemble_array_with_stated_encoders_runs(calibration):
    with nengo.Network(seed=0) as model:
        pair = nengo.networks.EnsembleArray(50, 2, encoders=np.resize([[1], [-1]], (50, 1)))
        nengo.Connection(nengo.Node([0.5, -0.3]), pair.input)
        probe = nengo.Probe(pair.output, synapse=0.02)
    with calib.Simulator(model, device=SMALL, board=calibration, method="identified") as sim:
        sim.run(0.4)
    assert sim.data[probe][200:].mean(0) == pytest.approx([0.5, -0.3], abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("device", [CROSSBAR, "loihi,neurons=200"])
def test_a_model_runs_on_other_kinds_of_chip(device):
    model = tutorials.build(tutorials.channel)
    with calib.Simulator(model, device=device, board=calibrated(device), force=True) as sim:
        sim.run(2)
    assert nrmse(sim.data[model.all_probes[0]], stock(model, 2).data[model.all_probes[0]]) < 0.3
