"""Limit cycles are scored with their phase left free, against closed forms."""

import nengo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.systems.limit_cycle import in_phase, period_of
from calib.systems.scores import nrmse
from calib.theory.filters import resampled
from calib.validate.chaos import attractor_statistics
from tests.once import calibrated

STEPS = np.arange(4000)


def circle(period, phase=0.0):
    angles = 2 * np.pi * STEPS / period + phase
    return np.column_stack([np.cos(angles), np.sin(angles)])


@given(st.floats(200, 600), st.floats(-0.05, 0.05), st.floats(0, 6))
def test_an_error_of_frequency_costs_what_it_adds_up_to_in_two_periods(period, error, phase):
    ideal, output = circle(period), circle(period / (1 + error), phase)
    assert period_of(ideal) == pytest.approx(period, abs=1)
    expected = abs(error) * 4 * np.pi / np.sqrt(12)
    assert nrmse(in_phase(output, ideal, period), ideal) == pytest.approx(
        expected, rel=0.2, abs=0.025
    )


def test_a_wrong_size_or_direction_still_counts_in_full():
    ideal = circle(300)
    assert nrmse(in_phase(0.7 * circle(300, 2), ideal, 300), ideal) == pytest.approx(0.3, abs=0.01)
    assert nrmse(in_phase(circle(-300), ideal, 300), ideal) > 1


@given(st.integers(0, 999))
def test_spike_noise_is_not_taken_for_pace(seed):
    noisy = circle(500 / 1.02) + 0.05 * np.random.default_rng(seed).standard_normal((len(STEPS), 2))
    assert attractor_statistics(noisy, circle(500))["pace_error"] == pytest.approx(0.02, abs=0.012)


def ring(pull, kick, turn=1.5):
    def onward(x):
        return x * (1 + pull * (0.64 - x @ x)) + turn * np.array([-x[1], x[0]])

    with nengo.Network(seed=0) as model:
        state = nengo.Ensemble(240, 2)
        nengo.Connection(nengo.Node(lambda t: [kick * (t < 0.1), 0]), state, synapse=0.1)
        nengo.Connection(state, state, function=onward, synapse=0.1)
        nengo.Probe(state, synapse=0.02)
    return model


def test_only_a_cycle_that_attracts_has_its_phase_left_free():
    for kick in (0.0, 0.7):
        assert calib.load_system(ring(1.5, kick)).task.period == pytest.approx(0.42, abs=0.02)
    assert calib.load_system(ring(0.0, 0.7)).task.period is None


@pytest.mark.slow
def test_a_cycle_is_judged_alike_from_its_file(tmp_path):
    chip = "analog,neurons=256,noise_seed=1"
    weights = calib.solve_weights(ring(1.5, 0.7), calibrated(chip), tmp_path / "w.h5")
    (own,), (stored,) = (calib.validate_system(x, chip) for x in (weights, tmp_path / "w.h5"))
    assert stored.nrmse == pytest.approx(own.nrmse, rel=0.02)
    assert own.nrmse < 0.15 and own.statistics["pace_error"] < 0.04


@given(st.floats(1.1, 20), st.integers(0, 99))
def test_a_coarser_step_keeps_the_area(ratio, seed):
    spikes = np.random.default_rng(seed).poisson(0.2, (500, 2)).astype(float)
    spikes[-1] = 0
    coarse = resampled(spikes, 1.0, ratio, int(np.ceil(500 / ratio)))
    assert ratio * coarse.sum(0) == pytest.approx(spikes.sum(0))
