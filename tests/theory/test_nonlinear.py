"""The theorems without neurons: synapses of mixed order, in a closed loop, against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import calib
from calib.systems.expressions import ExpressionSystem
from calib.theory import series

BANKS = st.lists(
    st.lists(st.sampled_from([0.004, 0.01, 0.01, 0.03]), min_size=1, max_size=3),
    min_size=2,
    max_size=3,
)
TIGHT = {"rtol": 1e-9, "atol": 1e-11, "method": "DOP853"}


def duffing(x, u):
    return np.array([12 * x[1], -12 * x[0] - 6 * x[0] ** 3 - 2 * x[1] * (1 + u[0]) + 5 * u[0]])


FORMS = {
    "sympy": ExpressionSystem(["x", "v"], ["12*v", "-12*x - 6*x**3 - 2*v*(1 + u) + 5*u"], ["u"]),
    "numeric": calib.NonlinearSystem(duffing, 2, 1),
}


def sine(t, j=0):
    return 7.0**j * np.sin(7 * t + j * np.pi / 2)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4)
@given(BANKS)
def test_the_continuous_theorem(form, bank):
    system, x0, times = FORMS[form], np.array([[0.5, -0.2]]), np.linspace(0, 0.2, 11)
    c = np.array([series.truncate(series.from_time_constants(np.array(taus)), 3) for taus in bank])
    orders = [len(taus) for taus in bank]

    def drive(coefficients, x, t):
        later = [[[sine(t, j)]] for j in (1, 2)]
        return calib.synapse_drive(system, coefficients, x, [[sine(t)]], later=later)[:, 0]

    def parts(state):
        return np.split(state.reshape(-1, 2), np.cumsum(orders)[:-1])

    def loop(t, state):
        synapses = parts(state)
        drives = drive(c, np.mean([s[:1] for s in synapses], 0), t)
        tops = [(w - row[: len(s)] @ s) / row[len(s)] for w, row, s in zip(drives, c, synapses)]
        return np.vstack([np.vstack([s[1:], top]) for s, top in zip(synapses, tops)]).ravel()

    start = np.vstack([drive(np.eye(4), x0, 0)[:k] for k in orders]).ravel()
    found = solve_ivp(loop, (0, 0.2), start, t_eval=times, rtol=1e-7, atol=1e-8).y.T
    exact = solve_ivp(
        lambda t, x: duffing(x, [sine(t)]), (0, 0.2), x0[0], t_eval=times, **TIGHT
    ).y.T
    for i in range(len(bank)):
        assert np.array([parts(row)[i][0] for row in found]) == pytest.approx(exact, abs=1e-5)


@settings(max_examples=6)
@given(BANKS)
def test_the_discrete_theorem(bank):
    system, dt, steps = FORMS["sympy"], 2e-3, 60
    u = sine(np.arange(steps + 3) * dt)
    exact = [np.array([0.5, -0.2])]
    for held in u:
        exact.append(
            solve_ivp(lambda _, x, u=held: duffing(x, [u]), (0, dt), exact[-1], **TIGHT).y[:, -1]
        )
    poles = [
        np.exp(-dt / np.array([*taus[:-1], 1e-9 if len(taus) == 3 else taus[-1]])) for taus in bank
    ]
    c = np.array([series.truncate(np.poly(a)[::-1] / np.prod(1 - a), 3) for a in poles])
    outputs = [exact[: len(a)] for a in poles]
    for t in range(steps):
        x = np.mean([y[t] for y in outputs], 0)
        drives = calib.synapse_drive(
            system, c, x, [u[t]], later=u[t + 1 : t + 3, None, None], dt=dt
        )
        for y, row, a, drive in zip(outputs, c, poles, drives):
            y.append((drive[0] - row[: len(a)] @ y[t:]) / row[len(a)])
    for y in outputs:
        assert np.array(y[:steps]) == pytest.approx(np.array(exact[:steps]), abs=1e-6)


def test_both_forms_agree_up_to_the_fourth_derivative():
    x, later = [[0.3, 0.4]], [[[2.0]], [[-30.0]], [[100.0]]]
    exact, numeric = (
        calib.synapse_drive(s, np.eye(5), x, [[0.5]], later=later) for s in FORMS.values()
    )
    assert numeric == pytest.approx(exact, rel=1e-4)
