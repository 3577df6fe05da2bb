import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import calib
from tests.support import step_table, write_table


def test_braindrop_steps_give_the_published_time_constants(recordings):
    found = calib.fit(recordings / "braindrop_steps.csv", step_at=0).synapses
    assert list(found.ids) == ["syn_a", "syn_b", "syn_c", "syn_d"] and found.ok.all()
    published = np.array([0.146, 0.134, 0.086, 0.114])
    assert found.lag == pytest.approx(published, rel=0.04)
    assert (np.abs(found.lag - published) < found.lag_error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tau", "delay"), [("square", 5.50e-3, 0), ("random", 5.62e-3, 1e-3)]
)
def test_rc_ladder_gives_both_poles_and_its_delay(recordings, name, tau, delay):
    found = calib.fit(recordings / f"rc_ladder_{name}.csv").synapses
    assert (found.status[0], found.order[0]) == ("ok", 2)
    assert found.time_constants[0, 0] == pytest.approx(tau, rel=0.003)
    assert found.time_constants[0, 1] == pytest.approx(0.33e-3, rel=0.04)
    assert (found.gain[0], found.delay[0]) == pytest.approx((0.99, delay), rel=0.005)


@settings(max_examples=12)
@given(st.floats(-6, 0), st.floats(-9, 2), st.sampled_from([-1, 1]), st.floats(-1, 1))
def test_any_scale_sign_and_starting_state_gives_the_same_fit(tmp_path, decade, size, sign, start):
    tau, gain = 10.0**decade, sign * 10.0**size
    rng = np.random.default_rng(0)
    times, drive = np.arange(800) * tau / 20, np.repeat(rng.uniform(-1, 1, 20), 40)
    _, response, _ = signal.lsim(
        ([[-1.0]], [[1.0]], [[1.0]], 0.0), drive, times / tau, [start], False
    )
    response = gain * (response + 3 + 0.005 * rng.standard_normal(800))
    path = write_table(tmp_path / "r.csv", np.column_stack([times, drive, response]))
    found = calib.fit(path).synapses
    assert (found.status[0], found.order[0]) == ("ok", 1)
    assert (found.lag[0], found.gain[0]) == pytest.approx((tau, gain), rel=0.01, abs=0)


def test_two_equal_poles_are_fitted(tmp_path):
    table = step_table(gain=0)
    x = np.maximum(table[:, 0], 0) / 1e-3
    table[:, 2] += 1 - (1 + x) * np.exp(-x)
    found = calib.fit(write_table(tmp_path / "r.csv", table)).synapses
    assert found.ok[0] and found.coefficients[0, :3] == pytest.approx([1, 2e-3, 1e-6], rel=0.02)


def test_impulses_at_given_times(tmp_path):
    times = np.sort(np.random.default_rng(1).uniform(0, 0.3, 500))
    response = sum((times >= t) * np.exp(-(times - t) / 0.02) for t in (0.05, 0.11))
    path = write_table(tmp_path / "r.csv", np.column_stack([times, -response]), "t,v")
    found = calib.fit(path, impulses_at=[0.05, 0.11]).synapses
    assert found.ok[0] and (found.lag[0], found.gain[0]) == pytest.approx((0.02, -0.02), rel=1e-3)


@pytest.mark.parametrize(
    ("status", "table"),
    [
        ("dead", step_table(gain=0)),
        ("noisy", step_table(noise=0.9)),
        ("undersampled", step_table(tau=1e-5)),
        ("unsettled", step_table(samples=90)),
        ("saturated", np.minimum(step_table(), 1.4)),
        ("nonlinear", np.column_stack([step_table()[:, :2], step_table()[:, 2] % 1])),
    ],
)
def test_a_doubtful_fit_is_flagged(tmp_path, status, table):
    assert calib.fit(write_table(tmp_path / "r.csv", table)).synapses.status[0] == status
