"""One Gauss-Newton step, against the Jacobian written out in full."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.identify.crossbar.likelihood import likelihood


@settings(deadline=None)
@given(st.integers(0, 999), st.integers(0, 4), st.integers(0, 3))
def test_the_likelihood_is_that_of_the_full_jacobian(seed, feeds, n_last):
    rng, first_rows = np.random.default_rng(seed), np.array([0, 7, 12, 30])
    jacobian, to_amounts = rng.random((30, 6), np.float32), rng.normal(size=(3, 2, n_last))
    residual, weights = rng.normal(size=30), rng.random(30)
    of_rows = to_amounts.repeat(np.diff(first_rows), 0)
    by_last = np.einsum("rf,rfk->rk", jacobian[:, feeds : feeds + 2], of_rows)
    full = np.hstack([np.delete(jacobian, [feeds, feeds + 1], 1), by_last])

    found = likelihood(jacobian, residual, weights, feeds, first_rows, to_amounts)
    assert found.misfit == pytest.approx(weights @ residual**2)
    assert found.gradient == pytest.approx((weights * residual) @ full)
    assert found.gram == pytest.approx(full.T * weights @ full, rel=1e-5)


@settings(deadline=None)
@given(st.integers(0, 999))
def test_the_gram_matrix_of_a_degenerate_fit_is_positive_definite(seed):
    """Rounding in single precision would outweigh what is added to its diagonal."""
    rng, rows = np.random.default_rng(seed), 4000
    jacobian = np.outer(1 + 1e-3 * rng.random(rows), rng.lognormal(0, 1, 60)).astype(np.float32)
    gram = likelihood(
        jacobian, np.zeros(rows), np.ones(rows), 20, np.array([0, rows]), np.zeros((1, 2, 0))
    ).gram
    scales = np.sqrt(np.diag(gram))
    assert np.linalg.eigvalsh(gram / scales / scales[:, None]).min() > 0.9e-6
