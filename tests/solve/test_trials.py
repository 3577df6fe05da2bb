"""Reading what a network adds to a system, against systems whose error is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from calib.solve.correction import polynomial_degrees
from calib.solve.residuals import Part
from calib.solve.ridge import Observed, fit_ridge
from calib.solve.trials import Trials, trial_smoother

LAG, DT = 0.03, 1e-3
A = np.array([[-1.0, -20], [20, -1]])
TASK = calib.Task((calib.Signal("kick", 0.7, 10),), 1.0)
SYSTEM = calib.LinearSystem(A, [[1], [0]], task=TASK)


def make_trials():
    smoother = trial_smoother(SYSTEM, ((0, 1),), LAG, DT, 1.1)
    part = Part([0, 1], polynomial_degrees(((0, 1),), max_degree=1))
    return Trials(SYSTEM, SYSTEM.expand(1, 0.0), smoother, [0, 1], [part], DT, LAG)


def run_of(trials, trial, error):
    """Return the run of a network whose matrix is off by `error`."""
    episode = trial.episode
    network = calib.LinearSystem(A + error, [[1], [0]], task=TASK)
    states = network.integrate(episode.inputs, episode.forcing, DT)
    return trials.read(trial, (states + np.vstack([[0, 0], states[:-1]])) / 2)


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_a_known_error_of_the_dynamics_is_found(seed):
    rng, trials = np.random.default_rng(seed), make_trials()
    error = rng.uniform(-0.5, 0.5, (2, 2))
    drawn = trials.draw(trials.episodes(0.6, rng), 8)
    pairs = [(run_of(trials, trial, error), run_of(trials, trial, 0)) for trial in drawn]
    (coefficients,) = trials.model_residual([pairs]).coefficients
    assert pytest.approx(error, abs=0.03) == coefficients[1:3].T


def test_the_run_of_other_weights_is_inferred_without_playing_it():
    trials = make_trials()
    (trial,) = trials.draw(trials.episodes(0.6, np.random.default_rng(0)), 1)
    played, other = (run_of(trials, trial, error * np.eye(2)) for error in (0.1, -0.4))
    inferred = trials.under_other_weights(played, played, other)
    assert inferred.values == pytest.approx(other.values, abs=0.005)


@given(st.integers(0, 999))
def test_the_ridge_keeps_a_clear_effect(seed):
    rng = np.random.default_rng(seed)
    true = rng.standard_normal((5, 2))
    terms = rng.standard_normal((8, 50, 5))
    runs = [Observed(x, x @ true + 0.05 * rng.standard_normal((50, 2))) for x in terms]
    found = fit_ridge(runs, np.ones(8), np.ones(5), np.zeros(5, bool))
    assert found == pytest.approx(true, rel=0.12, abs=0.02)


def test_the_ridge_shrinks_noise_that_least_squares_would_fit():
    rng = np.random.default_rng(0)
    shares = []
    for terms, targets in zip(rng.normal(size=(20, 8, 30, 10)), rng.normal(size=(20, 8, 30, 1))):
        runs = list(map(Observed, terms, targets))
        found = fit_ridge(runs, np.ones(8), np.ones(10), np.zeros(10, bool))
        plain = np.linalg.lstsq(np.vstack(terms), np.vstack(targets))[0]
        shares.append(np.linalg.norm(found) / np.linalg.norm(plain))
    assert np.mean(shares) < 0.2
