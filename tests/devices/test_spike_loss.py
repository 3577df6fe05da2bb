import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import DeviceInfo, Spikes, Weights
from devices.input_scaling import within_input_limit
from devices.spike_loss import dropped_share


def trains(rng, irregularity):
    """Gamma trains, whose intervals have this coefficient of variation."""
    shape = 1 / irregularity**2
    intervals = rng.gamma(shape, 1 / shape, (40, 600)) * rng.uniform(15, 60, (40, 1))
    return np.cumsum(intervals, 1).astype(int).ravel(), np.repeat(np.arange(40), 600)


@given(st.integers(0, 999), st.floats(0.01, 0.15))
def test_the_share_of_dropped_spikes_is_measured(seed, share):
    rng = np.random.default_rng(seed)
    steps, neurons = trains(rng, 0.03)
    kept = rng.random(len(steps)) > share
    assert dropped_share(Spikes(steps[kept], neurons[kept])) == pytest.approx(share, rel=0.25)


@given(st.integers(0, 999), st.floats(0.01, 1.5))
def test_irregular_neurons_are_not_taken_for_a_lossy_readout(seed, irregularity):
    assert dropped_share(Spikes(*trains(np.random.default_rng(seed), irregularity))) == 0


@given(st.integers(0, 999), st.floats(0.01, 5))
def test_scaling_into_an_input_limit_changes_no_drive(seed, limit):
    rng = np.random.default_rng(seed)
    weights = Weights(rng.standard_normal((3, 5)), rng.standard_normal((5, 3)))
    inputs = rng.standard_normal((20, 3)) * [0.001, 1, 300]
    info = DeviceInfo("b", 5, 1e-3, 0.1, input_limit=limit)
    scaled, within = within_input_limit(info, weights, inputs)
    assert np.abs(within).max() <= limit
    assert within @ scaled.mixing.T == pytest.approx(inputs @ weights.mixing.T)
    assert scaled.mixing @ scaled.decoders == pytest.approx(weights.mixing @ weights.decoders)
