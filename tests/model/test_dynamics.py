import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.identify.somas.memory import best_memory_taus
from calib.model.dynamics import FIRST_MEMORY_TAUS, KNOTS, N_TERMS, Dynamics
from calib.model.soma_stage import rates_along
from calib.model.tuning import Tuning
from devices.analog.somas import MODELS
from tests.support import PlainChip

LEAD = 0.002


class LeadingChip(PlainChip):
    """Its neurons answer to the current as it will be `LEAD` seconds later."""

    previous = 0.0

    def rates(self, current):
        ahead = current + LEAD * (current - self.previous) / self.info.dt
        self.previous = current
        return super().rates(ahead)


def phase_lead(calibration, hertz):
    """Return by how many seconds the predicted summed rate leads a sine."""
    tuning, ok = calibration.tuning, calibration.synapses.ok
    times = np.arange(3002) * 1e-3
    rows = np.arange(2000, 3000)
    rates = rates_along(
        tuning, np.outer(0.7 * np.sin(2 * np.pi * hertz * times), tuning.scale), 1e-3, rows
    )
    phasor = rates[:, ok].sum(1) @ np.exp(-2j * np.pi * hertz * times[rows])
    return np.angle(1j * phasor) / (2 * np.pi * hertz)


@pytest.mark.parametrize(("chip", "lead"), [(PlainChip, 0.0), (LeadingChip, LEAD)])
def test_a_known_lead_is_found_at_every_frequency(chip, lead):
    calibration = calib.calibrate(chip(neurons=200))
    assert [phase_lead(calibration, hertz) for hertz in (2, 4, 6)] == pytest.approx(
        [lead] * 3, abs=1e-4
    )


def test_responses_explain_held_out_input_far_better_than_static_curves(calibration):
    dynamics = calibration.tuning.dynamics
    assert dynamics.error < 0.015 and dynamics.error < dynamics.static_error / 2
    assert not dynamics.weights[~calibration.synapses.ok].any()
    assert calibration.chip_time <= 30  # It is 24 s, but more for a chip with a slow synapse.


@given(st.floats(-1.2, 1.2), st.integers(0, 100))
def test_a_steady_current_adds_nothing(level, seed):
    weights = np.random.default_rng(seed).normal(0, 30, (1, KNOTS, N_TERMS)).astype(np.float32)
    ones = np.ones(1)
    dynamics = Dynamics(weights, ones, 1.0, ones, 1, 0, 0, 0)
    tuning = Tuning(np.full((1, 9), 50.0), ones, ones, ones, dynamics=dynamics)
    assert rates_along(tuning, np.full((2000, 1), level), 0.1) == pytest.approx(50, abs=1e-3)


def test_a_response_that_held_out_input_contradicts_is_flagged():
    class Fading(PlainChip):
        """Late in a long run on several channels, its neurons lose a third of their rate."""

        def run(self, inputs):
            spikes = super().run(inputs)
            lost = (spikes.steps > 0.85 * len(inputs)) & (np.arange(len(spikes.steps)) % 3 == 0)
            kept = ~lost | (inputs.shape[1] < 4)
            return type(spikes)(spikes.steps[kept], spikes.neurons[kept])

    with pytest.warns(calib.CalibWarning, match="miss held-out input"):
        calib.calibrate(Fading())


def test_responses_are_stored_and_shown(cli, board, calibration):
    stored = calib.load_board(board).tuning.dynamics
    assert np.array_equal(stored.weights, calibration.tuning.dynamics.weights)
    assert cli("show", board, "--json")["dynamics"]["error"] == stored.error


def test_slow_adaptation_is_measured_and_stored(monkeypatch, tmp_path):
    slow = MODELS["adaptive"]._replace(adaptation_tau=0.6)
    monkeypatch.setitem(MODELS, "adaptive", slow)
    calib.calibrate("analog,neurons=256,soma=adaptive,noise_seed=1", tmp_path / "board.h5")
    dynamics = calib.load_board(tmp_path / "board.h5").tuning.dynamics
    assert dynamics.memory_taus[1] > FIRST_MEMORY_TAUS[1]


@given(st.integers(-3, 3))
def test_the_search_for_the_memory_ends_at_the_least_error(doublings):
    best = FIRST_MEMORY_TAUS[0] * 2.0**doublings
    assert best_memory_taus(lambda taus: 1 + abs(np.log(taus[0] / best)))[0] == best
