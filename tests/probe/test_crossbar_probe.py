"""Receptors from spikes in and spikes out, against the emulator's true ones."""

from types import SimpleNamespace

import numpy as np
import pytest

import calib
from calib.probe.crossbar.moving_drives import PlannedRun, plain_plan, play_runs
from calib.probe.feed_runs import FeedRun
from devices import Spikes, open_device
from devices.analog.somas import MODELS
from devices.crossbar import CrossbarChip
from devices.input_lines import Feed
from tests.support import CROSSBAR


def assert_recovered(chip, calibration, tolerance=0.03):
    truth = chip.truth
    assert calibration.usable[~truth.faulty].mean() > 0.93
    assert not calibration.usable[truth.faulty].any()
    usable = calibration.usable & calibration.synapses.ok.reshape(len(truth.taus), -1).all(0)
    taus = calibration.synapses.time_constants[:, 0].reshape(truth.taus.shape)[:, usable]
    true = truth.taus[:, usable] * chip.options.time_scale
    misses = taus - true - np.median(taus - true, 1, keepdims=True)
    assert np.median(np.abs(misses) / true, 1).max() < tolerance
    gains = np.log(
        calibration.synapses.gain.reshape(truth.taus.shape)[:, usable] / truth.gains[:, usable]
    )
    assert np.abs(gains - gains[0]).mean() < 2 * tolerance


def test_each_receptor_is_recovered_and_faulty_neurons_are_flagged(crossbar):
    assert_recovered(open_device(CROSSBAR), crossbar)
    assert crossbar.chip_time < 60 and crossbar.compression == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "receptors=signed,levels=127,strength=8",
        pytest.param("receptors=four,strength=0.2,max_input_rate=2000", marks=pytest.mark.slow),
        "soma=adaptive",
        "dt=0.001,max_steps=1500",
        "preset=brainscales2,out_of_range=0.3",
    ],
)
def test_any_scale_of_weight_or_time_is_found_by_ranging(options):
    chip = open_device(f"crossbar,neurons=16,inputs=16,faults=0,noise_seed=1,{options}")
    assert_recovered(chip, calib.calibrate(chip, effort=0.5))


def test_neurons_that_do_not_adapt_leave_no_common_error_in_tau(crossbar):
    ratios = crossbar.synapses.time_constants[:, 0] / open_device(CROSSBAR).truth.taus.ravel()
    assert np.median(ratios[crossbar.synapses.ok]) == pytest.approx(1, abs=0.02)


def test_a_full_buffer_is_refused():
    class Short(CrossbarChip):
        def play(self, inputs, steps):
            spikes = super().play(inputs, steps)
            return Spikes(spikes.steps[:2500], spikes.neurons[:2500])

    with pytest.raises(calib.DeviceError, match="buffer is full"):
        calib.calibrate(Short(neurons=16))


@pytest.mark.parametrize("early, spread", [(1, 0), (40, 10), (300, 900)])
def test_a_run_that_falls_silent_after_few_spikes_is_no_full_buffer(crossbar, early, spread):
    info, steps = crossbar.info, 8000
    feed = Feed(0, np.arange(2), np.arange(2), 100.0, np.ones((info.n_neurons, 2)))
    planned = PlannedRun(FeedRun([feed], np.ones((steps, 1))), plain_plan(info))
    times = (np.arange(early), np.linspace(0, steps - 1, spread).astype(int))
    replies = [Spikes(x, x % 4) for x in times]
    session = SimpleNamespace(info=info, play_feeds=lambda runs: replies)
    assert [len(run.spikes.steps) for run in play_runs(session, [planned] * 2)] == [early, spread]


def test_drift_is_told_from_no_change_and_from_another_chip(crossbar, crossbar_weights):
    assert not calib.check_drift(CROSSBAR.replace("seed=1", "seed=2"), crossbar).drifted
    warm = calib.check_drift(f"{CROSSBAR},temperature=35", crossbar, crossbar_weights)
    assert warm.drifted and not warm.different_chip and warm.added_nrmse > 0.05
    assert warm.shifts["tau"].common == pytest.approx(np.expm1(-0.08), abs=0.015)
    assert calib.check_drift(f"{CROSSBAR},seed=5,board_id=crossbar-0", crossbar).different_chip


@pytest.mark.slow
@pytest.mark.parametrize("scatter", [0.03, 0.2])
def test_the_scatter_of_single_connections_is_measured(scatter):
    board = calib.calibrate(f"crossbar,neurons=32,connection_cv={scatter},noise_seed=1")
    # It also holds what the model misses of each neuron, which has been up to 0.06 on so few.
    assert 0.6 * scatter < board.connection_scatter < np.hypot(1.3 * scatter, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("refractory", [0.001, 0.0024])
def test_the_top_rate_follows_the_rate_at_which_neurons_saturate(monkeypatch, refractory):
    monkeypatch.setitem(MODELS, "lif", MODELS["lif"]._replace(refractory=refractory))
    board = calib.calibrate("crossbar,neurons=16,faults=0,noise_seed=1", effort=0.3)
    top_rate = np.median(board.tuning.at(np.full(16, 0.8)))
    assert top_rate * refractory == pytest.approx(0.5, abs=0.12)
