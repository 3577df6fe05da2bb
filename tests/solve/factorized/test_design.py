import tracemalloc

import numpy as np
import pytest

import calib
from calib.base.arrays import take
from calib.solve.basis import loop_coefficients
from calib.solve.factorized.solver import solve_factorized
from calib.solve.population import SMOOTH_WEIGHT, Population
from calib.solve.solver import SolveOptions
from calib.theory.mapping import recurrent_matrix
from tests.support import SMALL, PlainChip


def weighted_ridge(a, noise, ridge, points, y):
    """Solve one decoder problem as a plain least-squares problem."""
    trend = np.sqrt(SMOOTH_WEIGHT - 1) * np.linalg.qr(np.vander(points[:, 0], 4))[0].T
    rows = np.vstack([a, trend @ a, np.sqrt(ridge * len(a)) * np.diag(noise)])
    return np.linalg.lstsq(rows, np.concatenate([y, trend @ y, 0 * noise]))[0]


def test_the_factorized_weights_equal_a_separate_solve_for_each_neuron(calibration):
    system = calib.load_system("oscillator")
    solver = solve_factorized(system, calibration, "paper", SolveOptions(split=True))
    design, weights, layout = solver.design, solver.solution().weights, solver.design.layout
    c = loop_coefficients(calibration.synapses, 1e-4, design.basis)
    for index in range(2):
        part = Population(layout, index, design.expansion, design.tuning, design.basis.time_unit)
        used = np.flatnonzero(calibration.synapses.ok)
        drives = [layout.scaled_encoders[i] @ recurrent_matrix(system.a, c[i]) for i in used]
        for i, drive in list(zip(used, drives))[::8]:
            points, ridge = part.points[:, part.group], 1 / design.loop_memory
            alone = weighted_ridge(part.activities, part.noise, ridge, points, part.points @ drive)
            together = weights.mixing[i] @ weights.decoders[:, part.members]
            assert together == pytest.approx(alone, abs=1e-5 * np.abs(alone).max())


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
