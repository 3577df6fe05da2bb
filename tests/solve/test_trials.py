"""Reading what a network adds to a system, against systems whose error is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d

import calib
from calib.jobs.solvers import Solvers
from calib.refine.residual_fit import cross_validated_ridge, fit_residual
from calib.solve.correction import polynomial_degrees
from calib.solve.residuals import Part
from calib.solve.solver import SolveOptions
from calib.solve.trials import Trials, trial_smoother

LAG, DT = 0.03, 1e-3
A = np.array([[-1.0, -20], [20, -1]])
TASK = calib.Task((calib.Signal("kick", 0.7, 10),), 1.0)
SYSTEM = calib.LinearSystem(A, [[1], [0]], task=TASK)


def make_trials(system=SYSTEM):
    smoother = trial_smoother(system, ((0, 1),), LAG, DT, 1.1)
    part = Part([0, 1], polynomial_degrees(((0, 1),), max_degree=1))
    return Trials(system, system.expand(1, 0.0), smoother, [0, 1], [part], DT)


def run_of(trials, trial, error):
    """Return the run of a network whose matrix is off by `error`."""
    network = calib.LinearSystem(A + error, [[1], [0]], task=TASK)
    states = network.integrate(trial.inputs, trial.forcing, DT)
    return trials.read(trial, (states + np.vstack([[0, 0], states[:-1]])) / 2)


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_a_known_error_of_the_dynamics_is_found(seed):
    rng, trials = np.random.default_rng(seed), make_trials()
    error = rng.uniform(-0.5, 0.5, (2, 2))
    drawn = trials.draw(8, trials.steps(0.6), rng)
    pairs = [(run_of(trials, trial, error), run_of(trials, trial, 0)) for trial in drawn]
    (coefficients,) = fit_residual(trials, pairs).coefficients
    assert pytest.approx(error, abs=0.03) == coefficients[1:3].T


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_noise_in_the_decoded_state_is_not_taken_for_dynamics(seed):
    """The second state follows the first closely, so their difference is mostly that noise."""
    task = calib.Task((calib.Signal("sine", 0.8, 1),), 1.0)
    chain = calib.LinearSystem([[-50, 0], [200, -200]], [[50], [0]], task=task)
    rng, trials = np.random.default_rng(seed), make_trials(chain)
    pairs = []
    for trial in trials.draw(30, trials.steps(0.5), rng):
        noise = gaussian_filter1d(0.15 * rng.standard_normal(trial.ideal.shape), 10, axis=0)
        pairs.append((trials.read(trial, trial.ideal + noise), trials.read(trial, trial.ideal)))
    (coefficients,) = fit_residual(trials, pairs).coefficients
    assert np.abs(coefficients[1:3]).max() < 40  # Plain least squares finds about 190.


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_an_error_costs_what_builds_up_from_it_along_the_run(seed):
    """The state turns faster and faster, so no one Jacobian describes the run."""
    rng, trials = np.random.default_rng(seed), make_trials()
    smoother, (part,) = trials.smoother, trials.parts
    times, at_rest = DT * np.arange(500), np.zeros((500, 2))
    direction, omega = rng.standard_normal(2), rng.uniform(5, 30)

    def jacobian(t):
        return np.array([[-3, -60 * t], [60 * t, -3]])  # Damped, so nothing more is forgotten.

    def error(t):
        return np.multiply.outer(np.sin(omega * t), direction)

    exact = solve_ivp(
        lambda t, x: jacobian(t) @ x + error(t), (0, 0.5), [0, 0], t_eval=times + DT / 2, rtol=1e-8
    )
    cost = exact.y.T / smoother.span + 0.5 * error(times)
    expected = (smoother.matrix(at_rest, part) @ cost).ravel()
    weighing = smoother.weighing(at_rest, part, np.array([jacobian(t) for t in times]))
    (found,) = weighing.rows(error(times).T[:, None])
    assert found == pytest.approx(expected, abs=0.03 * np.abs(expected).max())


@pytest.mark.parametrize(("radius", "is_read"), [(1.1, True), (1.4, False)])
def test_refinement_reads_a_run_that_overshoots_a_little(calibration, radius, is_read):
    solver = Solvers(SYSTEM, calibration, SolveOptions()).of("refined")
    values = np.tile([0, radius], (1000, 1))
    assert bool(len(solver.trials.smoother.matrix(values, solver.trials.parts[0]))) == is_read


def test_the_jacobian_follows_a_control_input():
    system = calib.load_system("controlled-oscillator")
    subspaces = (expansion := system.expand(1, 0.0)).subspaces
    part = Part([0, 1], polynomial_degrees(subspaces, max_degree=1))
    smoother = trial_smoother(system, subspaces, LAG, DT, 1.1)
    trials = Trials(system, expansion, smoother, [0, 1], [part], DT)
    backwards, still, forwards = trials.jacobians_along(np.outer([-0.5, 0, 0.5], [0, 0, 1]), part)
    assert forwards[1, 0] == pytest.approx(backwards[0, 1])
    assert abs(forwards[1, 0]) > 5
    assert still[1, 0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["integrator", "oscillator", "van-der-pol", "delay"])
def test_trials_fill_both_sides_of_the_range_and_stay_in_it(name):
    system = calib.load_system(name)
    smoother = trial_smoother(system, system.subspaces, LAG, DT, 1.1)
    trials = Trials(system, system.expand(1, 0.0), smoother, [0], [], DT)
    drawn = trials.draw(12, trials.steps(0.6), np.random.default_rng(0))
    values = np.vstack([trial.ideal for trial in drawn])
    # A trial ends where it would leave the range, which up to a third of them do.
    assert len(values) > 0.7 * 12 * 600 and np.abs(values).max() <= 1.1
    assert (values.max(0) > 0.4).all() and (values.min(0) < -0.4).all()


@given(st.integers(0, 999))
def test_the_ridge_keeps_a_clear_effect(seed):
    rng = np.random.default_rng(seed)
    true = rng.standard_normal((5, 2))
    terms = rng.standard_normal((8, 50, 5))
    found = cross_validated_ridge(terms, terms @ true + 0.05 * rng.standard_normal((8, 50, 2)))
    assert found == pytest.approx(true, rel=0.12, abs=0.02)


def test_the_ridge_shrinks_noise_that_least_squares_would_fit():
    rng = np.random.default_rng(0)
    shares = []
    for terms, targets in zip(rng.normal(size=(20, 8, 30, 10)), rng.normal(size=(20, 8, 30, 1))):
        found = cross_validated_ridge(terms, targets)
        plain = np.linalg.lstsq(np.vstack(terms), np.vstack(targets))[0]
        shares.append(np.linalg.norm(found) / np.linalg.norm(plain))
    assert np.mean(shares) < 0.2
