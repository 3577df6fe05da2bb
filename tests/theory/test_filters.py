import numpy as np
import pytest
from scipy.signal import lsim

from calib.theory.filters import lowpass_each, lowpass_twice


@pytest.mark.parametrize("every", [1, 7])
def test_the_compiled_lowpasses_are_exact_for_samples_that_are_joined_by_lines(every):
    tau, dt = 0.02, 0.003
    signal = np.random.default_rng(0).standard_normal(50)

    def by_scipy(values):
        return lsim(([1], [tau, 1]), values, dt * np.arange(len(values)))[1]

    once = by_scipy(signal)
    assert lowpass_each(signal[:, None], np.array([tau]), dt)[:, 0] == pytest.approx(once)
    twice = lowpass_twice(signal[:, None], tau, dt, every)[:, 0]
    assert twice == pytest.approx(by_scipy(once)[::every])
