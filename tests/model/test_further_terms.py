"""Nonlinear synapses and adaptation: in the simulator, in the fit's model, and by SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from calib.identify.crossbar import terms as unknown
from calib.identify.crossbar.rate_model import NeuronInputs, linearise
from calib.model.adaptation import Adaptation, adapted_currents
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.nonlinearity import Nonlinearity
from calib.model.simulator import simulate
from calib.model.tuning import Tuning
from calib.model.under_load import currents_along, small_signal, steady_currents

STEP, STEPS = 1e-3, 900
TIMES = (np.arange(STEPS) + 0.5) * STEP
# A straight curve, so that the rate shows the current.
CURVE = 200 + 100 * np.linspace(-1, 1, 49)
STEADY_DRIVE = 0.8


def moving_drive(time):
    return 1 + 0.6 * np.sin(14 * time)


def draw(seed):
    """Return a neuron's unknowns: (2, 10) for an excitatory and an inhibitory synapse, and (4,)."""
    rng = np.random.default_rng(seed)
    synapses = np.zeros((2, unknown.PER_SYNAPSE))
    synapses[:, unknown.LOG_LAG] = np.log(rng.uniform(0.04, 0.08, 2))
    synapses[:, unknown.SECOND_POLE] = rng.uniform(0.05, 0.22, 2)
    synapses[:, unknown.NONLINEAR :] = rng.uniform(0.02, [0.1, 0.4, 0.3, 0.1, 0.3, 0.1], (2, 6))
    synapses[0, -2:] = 0
    return synapses, np.array([-0.1, 0, rng.uniform(0.2, 1.2), np.log(rng.uniform(0.05, 0.15))])


def time_constants(synapses):
    lags, root = (
        np.exp(synapses[:, unknown.LOG_LAG]),
        np.sqrt(1 - 4 * synapses[:, unknown.SECOND_POLE]),
    )
    return lags * (1 + root) / 2, lags * (1 - root) / 2


def rates_by_scipy(synapses, soma):
    slow, fast = time_constants(synapses)
    knee, compression, first, second, shunt, shunt_2 = synapses[:, unknown.NONLINEAR :].T
    rest, _, strength, log_tau = soma
    per_hz = strength / CURVE[-1]

    def rate(state):
        x = state[2:4]
        y = x / np.sqrt(1 + first * x + second * x**2)
        net = rest + y[0] - y[1]
        above = max(net - state[4] + 0.55, 0)
        current = net + y @ (shunt * above / (above + 0.1) + shunt_2 * above)
        return (200 + 100 * (current - state[4])) / (1 - 100 * per_hz)

    def slope(time, state):
        v, x = state[:2], state[2:4]
        inflow = v * (1 - knee / (x + 1.05 * knee)) - x * (1 + compression * x)
        adapting = (per_hz * rate(state) - state[4]) / np.exp(log_tau)
        return [*(([moving_drive(time), STEADY_DRIVE] - v) / fast), *(inflow / slow), adapting]

    start = [0, 0, 0, 0, per_hz * (200 + 100 * rest)]
    states = solve_ivp(slope, (0, 1), start, t_eval=TIMES, rtol=1e-7, atol=1e-9).y
    return np.array([rate(state) for state in states.T])


def in_the_fit(synapses, soma, curve=CURVE, amounts=(1, STEADY_DRIVE)):
    starts, directions = np.array([0, STEPS]), np.array([1.0, -1.0])
    feeds = np.array([[0, 1]]), np.array([amounts], float)
    stimulus = NeuronInputs(starts, moving_drive(TIMES), STEP, 3, *feeds, directions, CURVE[-1])
    return linearise(synapses, soma, curve, stimulus, np.arange(synapses.size + 6))


@settings(max_examples=8)
@given(st.integers(0, 999))
def test_the_simulator_and_the_fit_both_solve_the_stated_equations(seed):
    synapses, soma = draw(seed)
    slow, fast = time_constants(synapses)
    ones = np.ones(1)
    adaptation = Adaptation(np.exp(soma[3:]), adapted_currents(CURVE, soma[2] / CURVE[-1])[None])
    model = ChipModel(
        gains=np.array([[1.0, -1.0]]),
        taus=slow[None],
        fast_taus=fast[None, :, None],
        delays=np.zeros((1, 2)),
        rest=soma[:1],
        tuning=replace(Tuning(CURVE[None], ones, ones, ones), adaptation=adaptation),
        loop_delay=0.0,
        nonlinearity=Nonlinearity(synapses[None, :, unknown.NONLINEAR :]),
    )
    inputs = np.column_stack([moving_drive(TIMES), np.full(STEPS, STEADY_DRIVE)])
    connections = Connections(np.zeros((2, 1)), np.eye(2))
    (simulated,) = simulate([model], connections, [inputs], np.ones((1, 1)), STEP)
    expected = rates_by_scipy(synapses, soma)
    assert np.ptp(expected) > 30
    for found in (simulated[:, 0], 200 + 100 * in_the_fit(synapses, soma)[2]):
        assert found == pytest.approx(expected, abs=4)  # The start from a dark current is steep.
        assert found[200:] == pytest.approx(expected[200:], abs=0.3)


@settings(max_examples=4)
@given(st.integers(0, 999))
@pytest.mark.parametrize("has_two_poles", [False, True])
def test_the_fits_derivatives_are_those_of_finite_differences(has_two_poles, seed):
    """Those by a second pole take the first to be linear. A knee's steep start is left out."""
    synapses, soma = draw(seed)
    if has_two_poles:
        synapses[:, unknown.NONLINEAR : unknown.NONLINEAR + 2] = 0
        left_out, first_row = (4, 14), 0
    else:
        synapses[:, unknown.SECOND_POLE] = 0
        left_out, first_row = (3, 13), 100
    vector = np.concatenate([synapses.ravel(), soma, [1, STEADY_DRIVE], CURVE])

    def rates(x):
        return in_the_fit(x[:20].reshape(2, -1), x[20:24], x[26:], x[24:26])

    jacobian = rates(vector)[1][2:-2]
    for column in {*range(26), 26 + 24} - {*left_out}:
        step = 1e-4 * np.eye(len(vector))[column]
        expected = (rates(vector + step)[0] - rates(vector - step)[0])[2:-2] / 2e-4
        missed = np.linalg.norm((jacobian[:, column] - expected)[first_row:])
        assert missed <= 0.05 * np.linalg.norm(expected) + 1e-6, column


@given(st.floats(0, 0.8), st.floats(0.03, 0.2))
def test_an_adapting_neuron_overshoots_and_settles_on_its_steady_curve(share, tau):
    currents = np.where(np.arange(2000) < 1, 0, 0.1)[:, None]
    adaptation = Adaptation(np.array([tau]), adapted_currents(CURVE, share / 100)[None])
    effective = adaptation.effective(currents, 1e-4)[1:, 0]
    decay = np.exp(-(np.arange(1999) + 0.5) * 1e-4 / (tau * (1 - share)))
    assert effective == pytest.approx(0.1 + 0.1 * share / (1 - share) * decay, abs=0.004)


@settings(max_examples=8)
@given(st.integers(0, 999))
def test_settled_synapses_of_many_neurons_have_the_closed_form(seed):
    """Without a knee, x (1 + c x) = u is a quadratic."""
    rng, terms = np.random.default_rng(seed), np.zeros((5, 2, 6))
    terms[..., 1:3] = rng.uniform(0.05, 0.5, (5, 2, 2))
    drives, rest = rng.uniform(0.1, 2, (5, 2)), rng.uniform(-1, 0, 5)
    compression, saturation = terms[..., 1], terms[..., 2]
    states = (np.sqrt(1 + 4 * compression * drives) - 1) / (2 * compression)
    outputs = states / np.sqrt(1 + saturation * states)
    found = steady_currents(drives * [1, -1], terms, rest)
    assert found == pytest.approx(rest + outputs @ [1, -1], abs=1e-5)
    speeds = small_signal(drives[0] - 0.05, terms[0], 0.0)[1]
    assert speeds == pytest.approx(1 + 2 * compression[0] * states[0], rel=1e-4)


def test_linear_synapses_under_load_are_lowpasses_from_their_first_drives():
    taus, sizes = np.array([0.02, 0.05]), np.array([[1.0, 2.0, 3.0], [-0.5, 0.0, -1.0]])
    drives = sizes[:, None] * (1 + (np.arange(STEPS) > 0))[:, None]
    found = currents_along(drives, -np.expm1(-STEP / taus), np.zeros((2, 6)), 0.25)
    expected = 0.25 + (2 - np.exp(-TIMES[:-1, None] / taus)) @ sizes
    assert found[1:] == pytest.approx(expected, abs=2e-3)
