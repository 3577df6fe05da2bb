"""The simulator against closed forms and SciPy, and the fitted models against their chips."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from scipy.sparse import random_array

import calib
from calib.model.chip import ChipModel
from calib.model.connections import LANES, Connections, multiply, pack
from calib.model.dynamics import KNOTS, N_TERMS, Dynamics, history_terms
from calib.model.simulator import SpikeNoise, simulate
from calib.model.tuning import Tuning
from calib.systems.scores import nrmse
from calib.validate.task_simulation import TaskSimulation
from tests.support import SMALL

REST_RATE = 200.0


def linear_neuron(taus, delay=0.0, loop_delay=0.0, gain=1.0):
    """One neuron that fires at 200 Hz plus 100 Hz for a unit of level."""
    curve = REST_RATE + 100 * np.linspace(-1, 1, 9)[None]
    return ChipModel(
        gains=np.full((1, 1), gain),
        taus=np.full((1, 1), taus[0]),
        fast_taus=np.reshape(taus[1:], (1, 1, -1)),
        delays=np.full((1, 1), delay),
        rest=np.zeros(1),
        tuning=Tuning(curve, np.ones(1), np.ones(1), np.zeros(1)),
        loop_delay=loop_delay,
    )


def levels(models, inputs, step, feedback=0.0, noise=None):
    """Return each run's level, where the drive is `feedback` times the level, plus the input."""
    connections = Connections(np.array([[feedback / 100]]), np.ones((1, 1)))
    # The feedback of the rate at rest is cancelled.
    inputs = [x[:, None] - feedback * REST_RATE / 100 for x in inputs]
    outputs = simulate(models, connections, inputs, np.ones((1, 1)), step, noise)
    return [(output[:, 0] - REST_RATE) / 100 for output in outputs]


@given(st.integers(0, 999), st.integers(1, LANES), st.floats(0, 1))
def test_the_product_is_scipys(seed, runs, density):
    rng = np.random.default_rng(seed)
    matrix = random_array(rng.integers(1, 40, 2), density=density, rng=rng)
    values = rng.standard_normal((matrix.shape[1], runs))
    product = np.zeros(matrix.shape[0] * runs + LANES, np.float32)
    multiply(pack(matrix), np.pad(values.ravel(), (0, LANES)).astype(np.float32), runs, product)
    assert product[:-LANES].reshape(-1, runs) == pytest.approx(matrix.toarray() @ values, abs=1e-4)


@given(
    st.lists(st.floats(1e-5, 0.05), min_size=1, max_size=4),
    st.floats(-0.001, 0.02),
    st.floats(0, 0.002),
    st.floats(-2, 0.5),
)
def test_a_loop_through_poles_and_delays_has_its_frequency_response(
    taus, delay, loop_delay, feedback
):
    step, s = 2.5e-4, 2j * np.pi * 5
    taus = [0.04, *np.divide(taus[1:], 10)]
    delay *= min(1 / (1 + abs(feedback)), 1) ** 2  # So that the loop stays stable.
    times = (np.arange(8000) + 0.5) * step
    synapse = np.exp(-delay * s) / np.prod(1 + np.multiply(taus, s))
    closed = synapse / (1 - feedback * np.exp(-loop_delay * s) * synapse)
    model = linear_neuron(taus, delay, loop_delay)
    (found,) = levels([model], [0.3 * np.exp(s * times).imag], step, feedback)
    expected = (0.3 * closed * np.exp(s * times)).imag
    assert nrmse(found[-2000:], expected[-2000:]) < 1e-3


def test_a_loop_may_be_quicker_than_the_input_lines():
    step, s, delay = 2.5e-4, 2j * np.pi * 5, 2e-3
    times = (np.arange(8000) + 0.5) * step
    closed = np.exp(-delay * s) / (1 + 0.04 * s - 0.5)
    model = linear_neuron([0.04], delay, loop_delay=-delay)
    (found,) = levels([model], [0.3 * np.exp(s * times).imag], step, 0.5)
    assert nrmse(found[-2000:], (0.3 * closed * np.exp(s * times)).imag[-2000:]) < 1e-3


def test_the_error_is_of_second_order_in_the_step():
    errors = []
    for step in (4e-3, 2e-3):
        times = np.arange(round(1 / step) + 1) * step
        fine = np.linspace(0, 1, 20 * (len(times) - 1) + 1)
        _, exact, _ = signal.lsim(([1], [0.04, 1]), 0.5 * np.sin(20 * fine) ** 2, fine)
        means = 0.5 * np.diff(times / 2 - np.sin(40 * times) / 80) / step
        (found,) = levels([linear_neuron([0.04])], [means], step)
        errors.append(nrmse(found, exact[10::20]))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("loop_delay", [-2e-3, 0, 5e-4, 3e-3])
def test_an_impulse_in_the_first_step_keeps_its_area(loop_delay):
    impulse = np.zeros(1000)
    impulse[0] = 10
    (found,) = levels([linear_neuron([0.04], loop_delay=loop_delay)], [impulse], 1e-3)
    assert found.sum() == pytest.approx(10, rel=1e-3)


def test_a_drive_is_clipped_at_the_limit():
    model = replace(linear_neuron([0.01], gain=0.5), drive_limit=0.8)
    up, down = levels([model] * 2, [np.full(200, 3.0), np.full(200, -3.0)], 1e-3)
    assert (up[-1], down[-1]) == pytest.approx((0.4, -0.4), rel=1e-4)


def test_runs_side_by_side_equal_runs_alone_on_any_number_of_threads(monkeypatch):
    rng = np.random.default_rng(0)
    models = [linear_neuron([tau], delay=tau / 5) for tau in rng.uniform(0.01, 0.1, 19)]
    inputs = [rng.uniform(-1, 1, steps) for steps in rng.integers(5, 200, 19)]
    alone = [levels([model], [own], 1e-3, 0.3)[0] for model, own in zip(models, inputs)]
    for threads in ("1", "5"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        for found, expected in zip(levels(models, inputs, 1e-3, 0.3), alone):
            assert found == pytest.approx(expected, abs=1e-5)


def test_spike_noise_gives_counts_their_fano_factor():
    noise = SpikeNoise(np.array([0.4]), np.random.default_rng(0))
    runs = levels([linear_neuron([0.04])] * 16, [np.zeros(20_000)] * 16, 1e-3, noise=noise)
    counts = (100 * np.array(runs) + REST_RATE).reshape(-1, 100).sum(1) * 1e-3
    assert counts.var() / counts.mean() == pytest.approx(0.4, rel=0.15)


def test_dynamic_responses_in_a_run_are_the_terms_that_a_fit_regresses_on():
    step = 1e-4
    weights = (
        np.random.default_rng(0).normal(0, 10, (1, 1, N_TERMS)) * np.linspace(1, 2, KNOTS)[:, None]
    )
    dynamics = Dynamics(weights.astype(np.float32), np.ones(1), 0.02, np.zeros(1), 1, 0, 0, 0)
    static = linear_neuron([0.04])
    moving = replace(static, tuning=replace(static.tuning, dynamics=dynamics))
    drive = np.sin(10 * step * np.arange(10_000)) ** 3
    (level,), (found,) = (levels([model], [drive], step) for model in (static, moving))
    terms = history_terms(level, step / 0.02, dynamics.memory_taus)
    added = weights[0, 0] @ terms * np.interp(level, [-1, 1], [1, 2]) / 100
    assert nrmse(found[:-1] - level[:-1], added[:-1]) < 0.05


@pytest.mark.parametrize("method", ["nominal", "paper"])
def test_the_model_of_a_factorized_chip_fails_as_the_chip_does(calibration, method):
    weights = calib.solve_weights(
        "oscillator,frequency=12,duration=0.5", calibration, method=method
    )
    simulation = TaskSimulation(weights, calibration.model)
    simulated = simulation.nrmse(simulation.outputs([simulation.model]), simulation.ideal)
    assert simulated == pytest.approx(
        calib.validate_system(weights, SMALL)[0].nrmse, rel=0.3, abs=0.06
    )


@pytest.mark.parametrize("drive", [-0.9, 0.0, 0.3, 0.6])
def test_a_noisy_drive_is_clipped_on_average(drive):
    model = replace(linear_neuron([0.01]), drive_limit=0.5)
    connections = Connections(np.zeros((1, 1)), np.ones((1, 1)), drive_noise=np.array([0.3]))
    (rates,) = simulate([model], connections, [np.full((200, 1), drive)], np.ones((1, 1)), 1e-3)
    expected = stats.norm(drive, 0.3).expect(lambda x: np.clip(x, -0.5, 0.5))
    assert (rates[-1, 0] - REST_RATE) / 100 == pytest.approx(expected, abs=1e-4)
