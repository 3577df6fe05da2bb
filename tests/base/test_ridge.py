import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calib.base.ridge import Ridge


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 30))
def test_both_forms_agree_with_plain_least_squares(seed, rows, columns):
    rng = np.random.default_rng(seed)
    design, targets = rng.standard_normal((rows, columns)), rng.standard_normal((rows, 2))
    ridge = Ridge(design)
    for penalty in rng.lognormal(0, 2, 2):
        stacked = np.vstack([design, np.sqrt(penalty) * np.eye(columns)])
        expected = np.linalg.lstsq(stacked, np.pad(targets, ((0, columns), (0, 0))))[0]
        assert ridge.solve(targets, penalty) == pytest.approx(expected, abs=1e-8)
        assert ridge.divide(design.T @ targets, penalty) == pytest.approx(expected, abs=1e-8)
