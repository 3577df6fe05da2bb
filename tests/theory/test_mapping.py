import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import calib
from calib import LinearSystem, SynapseModel
from calib.theory import series

SEEDS = st.integers(0, 2**32 - 1)
TAUS = st.lists(st.sampled_from([1e-7, 1e-3, 0.005, 0.005, 0.03, 0.1]), min_size=1, max_size=4)


def random_system(seed):
    rng = np.random.default_rng(seed)
    d, q, p = rng.integers(1, 6, 3)
    shapes = ((d, d), (d, q), (p, d), (p, q))
    return LinearSystem(*(size * rng.standard_normal(s) for size, s in zip((10, 10, 1, 1), shapes)))


def wanted(a, b, c, d, variable):
    return np.reshape(control.ss(a, b, c, d)(variable, squeeze=False), np.shape(d))


def agree(found, exact):
    return np.abs(found - exact).max() <= 1e-9 * np.abs(exact).max()


@given(SEEDS, TAUS, st.floats(0.1, 10))
def test_the_continuous_identity(seed, taus, gain):
    system, c, s = random_system(seed), series.from_time_constants(np.array(taus)) / gain, 3 + 40j
    mapping = calib.map_system(system, c).mapping
    found = mapping.response(s, gain / np.prod(1 + s * np.array(taus)))
    assert agree(found, wanted(system.a, system.b, system.c, system.d, s))


@given(SEEDS, TAUS, st.integers(0, 3))
def test_the_discrete_identity(seed, taus, delay):
    system, dt, z = random_system(seed), 1e-3, np.exp(0.3j)
    poles = np.exp(-dt / np.array(taus))
    c = np.pad(np.poly(poles)[::-1] / np.prod(1 - poles), (delay, 0))
    mapping = calib.map_system(system, c, dt=dt).mapping
    sampled = signal.cont2discrete((system.a, system.b, system.c, system.d), dt)[:4]
    found = mapping.response(z, np.prod((1 - poles) / (z - poles)) / z**delay)
    assert agree(found, wanted(*sampled, z))


@pytest.mark.parametrize("dt", [None, 1e-3])
def test_the_held_input_form_is_exact_for_a_steady_input(dt):
    system, steady = random_system(1), 0 if dt is None else 1
    c = [1, 0.03, 1e-4] if dt is None else [4.05, -9.5, 6.45]
    found = calib.map_system(system, c, dt=dt).mapping.response(steady, 1.0, held=True)
    assert agree(found, wanted(system.a, system.b, system.c, system.d, 0))


def test_a_lowpass_gives_principle_three_and_its_discrete_form():
    system, tau, dt, eye = random_system(2), 0.1, 1e-3, np.eye(random_system(2).n_states)
    mapping = calib.map_system(system, SynapseModel((tau,))).mapping
    assert agree(mapping.a, tau * system.a + eye) and agree(mapping.b, tau * system.b)
    a, b, *_ = signal.cont2discrete((system.a, system.b, system.c, system.d), dt)
    mapping, pole = calib.map_system(system, SynapseModel((tau,)), dt=dt).mapping, np.exp(-dt / tau)
    assert agree(mapping.a, (a - pole * eye) / (1 - pole)) and agree(mapping.b, b / (1 - pole))


@pytest.mark.parametrize("order", [6, 13, 20, 27])
@pytest.mark.parametrize("tau", [0.1, 1e-9])
def test_high_order_delays_stay_stable_and_exact_when_discretised(order, tau):
    system, dt, z = calib.load_system(f"delay,order={order}"), 1e-3, np.exp(0.02j)
    mapped, pole = calib.map_system(system, SynapseModel((tau,)), dt=dt), np.exp(-dt / tau)
    loop = np.linalg.eigvals(pole * np.eye(order) + (1 - pole) * mapped.mapping.a)
    assert mapped.stable and np.abs(loop).max() < 1
    sampled = signal.cont2discrete((system.a, system.b, system.c, system.d), dt)[:4]
    assert agree(mapped.mapping.response(z, (1 - pole) / (z - pole)), wanted(*sampled, z))


def test_the_pade_form_of_the_pulse_extended_double_exponential():
    t1, t2, eps = 0.031, 8e-4, 4e-4
    model = SynapseModel((t1, t2), pulse=eps, gain=2)
    exact = [1, t1 + t2 + eps / 2, t1 * t2 + eps * (t1 + t2) / 2 + eps**2 / 12]
    assert model.coefficients(2) == pytest.approx(np.array(exact) / 2, rel=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        SynapseModel(pulse=0.01),
        SynapseModel(delay=0.01),
        SynapseModel((0.1,), numerator=(1, 0.002)),
    ],
)
def test_a_pade_form_holds_in_its_band_which_grows_with_its_order(model):
    assert model.band(2) < model.band(4)
    s = 2j * np.pi * model.band(2) * np.array([0.9, 1.2])
    inside, outside = np.abs(model.response(s) * np.polyval(model.coefficients(2)[::-1], s) - 1)
    assert inside < 0.01 < outside


def test_the_command_prints_the_matrices(cli):
    reply = cli("map", "integrator", "--coefficients", "1,0.03,0.0001", "--json")
    assert (reply["A"], reply["B"], reply["B_derivatives"]) == (
        [[1]],
        [[0.03]],
        [[[0.03]], [[1e-4]]],
    )
    assert "u'" in cli("map", "van-der-pol", "--lowpass", "0.03,0.001")
    assert "either --coefficients" in cli("map", "integrator", code=2)
    assert "2 to" in cli("map", "integrator", "--coefficients", "1,0", code=2)
