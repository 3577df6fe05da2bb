import tracemalloc

import numpy as np
import pytest

import calib
from calib.base.arrays import take
from calib.solve.basis import loop_coefficients
from calib.solve.decoders import DecoderSolver
from calib.solve.design import Design
from calib.theory.mapping import recurrent_matrix
from tests.support import SMALL, PlainChip


def constrained_ridge(a, noise, ridge, points, y):
    """Solve one decoder problem from its optimality conditions."""
    trend = np.vander(points[:, 0], 4)
    bind = trend.T @ a
    gram = a.T @ a + ridge * len(a) * np.diag(noise**2)
    matrix = np.block([[gram, bind.T], [bind, np.zeros((len(bind),) * 2)]])
    return np.linalg.solve(matrix, np.concatenate([a.T @ y, trend.T @ y]))[: a.shape[1]]


def test_the_factorized_weights_equal_a_separate_solve_for_each_neuron(calibration):
    system = calib.load_system("oscillator")
    design = Design(system, calibration)
    weights, layout = design.solution().weights, design.layout
    c = loop_coefficients(calibration.synapses, 1e-4, design.basis)
    for population in design.populations:
        for i in np.flatnonzero(calibration.synapses.ok):
            drive = layout.scale[i] * layout.encoders[i] @ recurrent_matrix(system.a, c[i])
            alone = constrained_ridge(
                population.activities,
                population.noise,
                population.solver.ridge,
                population.points[:, population.group],
                population.points @ drive,
            )
            together = weights.mixing[i] @ weights.decoders[:, population.members]
            assert together == pytest.approx(alone, abs=1e-6 * np.abs(alone).max())


@pytest.mark.parametrize("neurons", [40, 400])
def test_both_forms_of_the_solver_meet_the_optimality_conditions(neurons):
    rng = np.random.default_rng(0)
    points = np.linspace(-1, 1, 100)[:, None]
    a = 200 * np.maximum(points * rng.choice([-1, 1], neurons) - rng.uniform(-1, 1, neurons), 0)
    noise = rng.uniform(5, 10, neurons)
    found = DecoderSolver(a, points, noise).factorize(2.0).solve(np.sin(3 * points))[0]
    assert found == pytest.approx(constrained_ridge(a, noise, 2, points, np.sin(3 * points[:, 0])))


def test_faulty_neurons_are_left_out(calibration):
    solution = calib.solve_weights("oscillator", calibration)
    faulty = ~calibration.synapses.ok
    assert faulty.any()
    assert not solution.weights.mixing[faulty].any()
    assert not solution.weights.decoders[:, faulty].any()


@pytest.mark.slow
def test_no_square_matrix_over_neurons_is_formed(calibration):
    n = 8192
    rows = np.arange(n) % 256
    large = calib.Calibration(
        calibration.info,
        "current",
        take(calibration.synapses, rows),
        take(calibration.tuning, rows),
    )
    calib.solve_weights("integrator", calibration)
    tracemalloc.start()
    calib.solve_weights("integrator", large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 3


def test_identified_beats_nominal_on_the_integrator():
    methods = ["nominal", "identified"]
    nominal, identified = calib.validate_system(
        "integrator", f"{SMALL},mismatch=0.4", methods=methods
    )
    assert identified.nrmse < 0.045 and identified.nrmse < nominal.nrmse


def test_an_input_that_starts_away_from_zero_leaves_no_offset():
    chip = "analog,neurons=256,tau2=0.008,noise_seed=0"
    (result,) = calib.validate_system("integrator,frequency=10", chip, methods=["identified"])
    assert abs((result.output - result.ideal).mean()) < 0.03


@pytest.mark.slow
def test_any_linear_system_runs_on_a_driver_with_other_neurons():
    system = calib.LinearSystem(
        [[-5, 12], [-12, -2]], np.eye(2), [[1, -2]], [[0.02, 0]], radii=[3, 2], initial=[1, 0]
    )
    (result,) = calib.validate_system(system, PlainChip(500, late=2), methods=["identified"])
    assert result.nrmse < 0.06


def test_too_few_neurons_are_refused(calibration):
    with pytest.raises(calib.InputError, match="cannot represent 100 dimensions"):
        calib.solve_weights(calib.LinearSystem(-np.eye(100), np.ones(100)), calibration)


@pytest.mark.parametrize(("points", "neurons"), [(300, 40), (40, 300)])
def test_the_ridge_is_cross_validated_only_where_points_are_few(points, neurons):
    rng = np.random.default_rng(0)
    activities, at = 30 * rng.random((points, neurons)), rng.uniform(-1, 1, (points, 1))
    solver = DecoderSolver(activities, at, np.ones(neurons))
    squares = np.linalg.svd(activities, compute_uv=False) ** 2
    exact = (squares / (squares + points)).sum()
    assert solver._degrees_of_freedom() == pytest.approx(exact, rel=0.05)
    # The targets are noise to these neurons, so held-out points ask for the most ridge.
    assert solver.choose_ridge(at) == (16 if points < neurons else 1)
