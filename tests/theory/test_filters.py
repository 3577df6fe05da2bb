import numpy as np
import pytest
from scipy.signal import lsim

from calib.theory.filters import lowpass_each


def test_the_compiled_lowpass_is_exact_for_samples_that_are_joined_by_lines():
    tau, dt = 0.02, 0.003
    signal = np.random.default_rng(0).standard_normal(50)
    _, expected, _ = lsim(([1], [tau, 1]), signal, dt * np.arange(len(signal)))
    assert lowpass_each(signal[:, None], np.array([tau]), dt)[:, 0] == pytest.approx(expected)
