import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calib.theory import series
from calib.theory.synapse import delayed_coefficients, sampled_coefficients

TAUS = st.lists(st.floats(1e-3, 1), min_size=1, max_size=4).map(np.array)


@given(TAUS)
def test_a_series_times_its_reciprocal_is_one(taus):
    polynomial = series.from_time_constants(taus)
    product = series.multiply(polynomial, series.reciprocal(polynomial, 5), 5)
    assert product == pytest.approx([1, 0, 0, 0, 0, 0], abs=1e-9)


@given(TAUS)
def test_time_constants_survive_the_polynomial(taus):
    found = series.to_time_constants(series.truncate(series.from_time_constants(taus), 4))
    assert found[: len(taus)].real == pytest.approx(np.sort(taus)[::-1], rel=2e-3)


def test_a_delay_is_folded_into_the_coefficients():
    found = delayed_coefficients(np.array([1, 0.03]), 0.002, 2)
    assert found == pytest.approx([1, 0.032, 0.03 * 0.002 + 0.002**2 / 2])


def test_sampled_coefficients_invert_a_delayed_digital_lowpass_exactly():
    dt, tau, z = 1e-3, 0.01, np.exp(0.7j)
    a = np.exp(-dt / tau)
    found = sampled_coefficients(np.array([tau, 0]), np.array(2 * dt), dt, 3)
    assert np.polyval(found[::-1], (z - 1) / dt) == pytest.approx(z**2 * (z - a) / (1 - a))
