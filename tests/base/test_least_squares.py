import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from calib.base.least_squares import Priors, Quadratic, covariances, falls_less_than, minimise

TIMES = np.linspace(0, 3, 40)
NOISE = 0.02


def decays(seed):
    """Return noisy decays, and what linearises the fit of their sizes and rates."""
    rng = np.random.default_rng(seed)
    sizes, rates = rng.uniform(0.5, 2, (2, 5, 1))
    data = sizes * np.exp(-rates * TIMES) + NOISE * rng.standard_normal((5, len(TIMES)))

    def linearise(values, rows):
        shapes = np.exp(-values[:, 1:] * TIMES)
        residual = data[rows] - values[:, :1] * shapes
        columns = np.stack([shapes, -values[:, :1] * TIMES * shapes, residual], 1) / NOISE
        products = columns @ columns.mT
        return Quadratic(products[:, 2, 2], products[:, 2, :2], products[:, :2, :2])

    return data, linearise


@given(st.integers(0, 999))
def test_the_minimum_under_priors_and_bounds_is_scipys(seed):
    data, linearise = decays(seed)
    priors = Priors(np.ones(2), np.array([0.05, 1.0]), np.zeros(2), np.array([9, 1.4]))
    found = minimise(linearise, np.full((5, 2), 0.2), 50, falls_less_than(1e-8), priors)
    for own, parameters, covariance in zip(data, found.parameters, covariances(found.near)):

        def misses(x, own=own):
            fitted = (own - x[0] * np.exp(-x[1] * TIMES)) / NOISE
            return np.append(fitted, (x - priors.means) / priors.deviations)

        best = least_squares(misses, [1, 1], bounds=(priors.low, priors.high), ftol=1e-12)
        assert parameters == pytest.approx(best.x, abs=1e-4)
        assert covariance == pytest.approx(np.linalg.inv(best.jac.T @ best.jac), rel=1e-2)
    assert found.has_converged.all()


def test_a_fit_that_runs_out_of_steps_says_so():
    start = np.full((5, 2), 0.2)
    found = minimise(decays(0)[1], start, 2, falls_less_than(0.01), longest=0.05)
    assert not found.has_converged.any()
    assert np.abs(found.parameters - start).max() == pytest.approx(0.1)


def test_a_model_that_overflows_is_not_followed_there():
    linearise = decays(0)[1]

    def overflowing(values, rows):
        cost, gradient, matrix = linearise(values, rows)
        matrix[values[:, 0] > 0.4] = np.inf
        return Quadratic(cost, gradient, matrix)

    start = np.array([[0.2, 1], [0.45, 1]])
    found = minimise(overflowing, start, 50, falls_less_than(0.01))
    assert 0.2 < found.parameters[0, 0] <= 0.4 and (found.parameters[1] == start[1]).all()
    assert not found.has_converged.any()
