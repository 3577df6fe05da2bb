import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.theory.lambert import DelayedLowpass, delay_series, frequency_error, map_delay
from tests.support import mean_error


def errors(theta, order, synapse, hertz, at_dc=False):
    mapping = map_delay(theta, order, synapse, at_dc)
    return frequency_error(mapping, synapse, lambda s: np.exp(-theta * s)[:, None, None], hertz)


def test_the_known_errors_are_reproduced():
    found = errors(0.1, 6, DelayedLowpass(0.01, 0.01), [0, 10, 15])
    assert found == pytest.approx([0.00055, 0.0033, 0.016], rel=0.025)
    assert errors(0.12, 6, DelayedLowpass(0.015, 0.008), [10]) == pytest.approx(0.44, rel=0.02)
    plain = calib.load_system("delay,order=6").response(30j * np.pi)[0, 0]
    assert abs(plain - np.exp(-3j * np.pi)) == pytest.approx(0.24, rel=0.03)


def test_expanding_about_dc_mends_the_bad_parameters():
    assert errors(0.12, 6, DelayedLowpass(0.015, 0.008), [10], at_dc=True) < 0.01


@pytest.mark.parametrize("at_dc", [False, True])
def test_the_series_is_that_of_the_substitution(at_dc):
    synapse, offset = DelayedLowpass(0.02, 0.01), 0.05 + 0.03j
    terms = delay_series(0.1, synapse, 40, at_dc)
    summed = complex(mpmath.polyval(terms[::-1], offset))
    assert summed == pytest.approx(np.exp(-0.1 * synapse.variable(at_dc + offset)), rel=1e-10)


@pytest.mark.parametrize("order", [12, 27])
def test_high_orders_are_well_conditioned(order):
    synapse = DelayedLowpass(0.01, 0.01)
    assert np.linalg.norm(map_delay(0.1, order, synapse).a, 2) < 10
    assert errors(0.1, order, synapse, [0, 5]).max() < (1e-4 if order == 12 else 1e-9)


@given(st.floats(-400, 200), st.floats(-400, 400))
def test_the_footnotes_condition_says_where_the_substitution_inverts(real, imaginary):
    synapse, s = DelayedLowpass(0.01, 0.01), complex(real + 0.01, imaginary + 0.01)
    inverts = abs(synapse.variable(synapse.inverse(s)) - s) < 1e-3
    assert inverts == synapse.on_principal_branch(s)


def test_any_system_keeps_its_poles_and_nearly_its_response():
    system = calib.LinearSystem([[-3, 20], [-20, -3]], np.eye(2), [[1, 2]], [[0.1, 0]])
    mapped = calib.map_system(system, calib.SynapseModel((0.01,), delay=0.01))
    assert np.abs(mapped.poles - (-3 + 20j)).min() < 1e-9 and mapped.stable
    assert mapped.errors.max() < 2e-3


def test_the_command_reports_large_errors_and_a_broken_condition(cli):
    bad = (
        "map",
        "delay,theta=0.12,frequency=10",
        "--lowpass",
        0.015,
        "--axonal-delay",
        0.008,
        "--json",
    )
    assert "off by up to 0.44" in cli(*bad)["warnings"][0]
    fast = cli(
        "map", "oscillator,frequency=40", "--lowpass", 0.01, "--axonal-delay", 0.01, "--json"
    )
    assert any("principal branch" in warning for warning in fast["warnings"])


@pytest.mark.slow
def test_a_mismatched_chip_with_a_long_delay_is_solved_by_it(tmp_path):
    chip = "analog,neurons=900,tau=0.01,delay=0.01,noise_seed=0"
    system = "delay,frequency=15,exact=true,duration=1"
    calib.solve_weights(system, calib.calibrate(chip), tmp_path / "w.h5", lambert=True)
    assert mean_error(calib.load_weights(tmp_path / "w.h5"), chip, runs=8) < 0.2
