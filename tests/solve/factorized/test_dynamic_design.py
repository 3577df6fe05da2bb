import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.base.errors import CalibWarning
from calib.solve.channels import channel_inputs
from calib.solve.factorized.joint_decoders import Samples, orthonormal, solve_jointly
from calib.solve.factorized.repellers import find_repellers
from calib.solve.factorized.rounding import DecoderRounder
from calib.theory.drives import clip_on_average
from devices.rounding import quantise, round_weights
from tests.once import solved
from tests.support import SMALL, error, mean_error


def test_the_board_file_alone_gives_a_good_oscillator():
    identified = solved("oscillator")
    paper = solved("oscillator", method="paper")
    assert (identified.method, paper.method) == ("identified", "paper")
    assert identified.weights.decoders.shape == paper.weights.decoders.shape
    assert np.array_equal(identified.weights.mixing, paper.weights.mixing)
    scores = mean_error(identified, SMALL), mean_error(paper, SMALL)
    assert scores[0] < 0.12 < 0.4 < scores[1]
    for weights, score in zip((identified, paper), scores):
        assert 1 / 3 < weights.expected_nrmse / score < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "limit"),
    [("soma=adaptive,readout=spikes", 0.4), ("drive_limit=3,weight_bits=6", 0.15)],
)
def test_other_somas_and_real_limits_are_allowed_for(options, limit):
    chip = f"analog,neurons=600,noise_seed=0,{options}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibWarning)
        weights = calib.solve_weights("oscillator", calib.calibrate(chip))
    assert error(weights, chip) < limit
    if bits := weights.info.weight_bits:
        on_the_chip = round_weights(weights.weights, bits)
        assert on_the_chip.decoders == pytest.approx(weights.weights.decoders, rel=1e-9)
        assert on_the_chip.mixing == pytest.approx(weights.weights.mixing, rel=1e-9)


def test_a_board_without_responses_solves_as_the_paper_does_and_warns_where_it_matters(static):
    with pytest.warns(CalibWarning, match="dynamic responses"):
        identified = calib.solve_weights("oscillator", static)
    paper = calib.solve_weights("oscillator", static, method="paper")
    assert identified.method == "identified" and identified.expected_nrmse > 0.2
    assert np.array_equal(identified.weights.decoders, paper.weights.decoders)
    assert not calib.solve_weights("integrator", static).notes


def test_solve_says_what_error_it_expects(cli, board):
    command = ("solve", "integrator", "--board", board, "--out", "w.h5")
    assert "is expected" in cli(*command)
    assert 0.005 < cli("show", "w.h5", "--json")["expected_nrmse"] < 0.05


def test_a_jump_in_an_input_sends_nothing_huge_down_a_channel():
    weights = solved("integrator")
    inputs = weights.system.task.sample(1e-4)
    assert np.abs(channel_inputs(weights, inputs, np.zeros_like(inputs), 1e-4)).max() < 2


def test_the_host_does_not_compute_in_place_of_the_neurons(calibration):
    lowpass = calib.LinearSystem([[-100.0]], [[100.0]], task=calib.Task((calib.Signal(),)))
    assert abs(calib.solve_weights(lowpass, calibration).feedthrough[0, 0]) < 0.1


@pytest.mark.parametrize("name", ["integrator", "oscillator", "delay"])
def test_solving_sees_another_input_than_the_scored_one(name):
    system = calib.load_system(name)
    seen, _, dt = system.coarse_run
    for seed in range(3):
        scored = system.task.sample(dt, seed)
        assert np.linalg.norm(seen - scored) > 0.015 * np.linalg.norm(scored)


@pytest.mark.parametrize("neurons", [30, 300])
def test_the_joint_solution_is_that_of_one_large_least_squares_problem(neurons):
    rng = np.random.default_rng(0)
    values = rng.uniform(-1, 1, (120, 2))
    members = np.array_split(np.arange(2 * neurons), 2)
    drives = np.repeat(values, neurons, 1) * rng.choice([-1, 1], 2 * neurons)
    rates = 100 * np.maximum(drives - rng.uniform(-1, 1, 2 * neurons), 0)
    noise = rng.uniform(2, 4, 2 * neurons)
    smooth = np.column_stack([np.ones(120), values, values**2])
    parts = [np.sin(3 * values[:, :1]), values[:, 1:] ** 3]
    samples = Samples(rates, members, values, smooth, np.zeros((120, 1)))
    found = solve_jointly(samples, sum(parts), parts.__getitem__, np.zeros((120, 1)), noise, 50.0)

    basis = orthonormal(smooth) / np.sqrt(120)
    rough = np.eye(120) - basis @ basis.T
    own = [np.where(np.isin(np.arange(2 * neurons), m), rates, 0) for m in members]
    rows = [*(rough @ a for a in own), np.sqrt(50) * basis.T @ rates, np.sqrt(120) * np.diag(noise)]
    right = [*(rough @ y for y in parts), np.sqrt(50) * basis.T @ sum(parts), 0 * noise[:, None]]
    expected = np.linalg.lstsq(np.vstack(rows), np.vstack(right))[0].T
    assert found.decoders == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@given(st.integers(0, 1000), st.integers(4, 8))
def test_rounded_decoders_are_exact_on_the_chip_and_share_little_error(seed, bits):
    rng = np.random.default_rng(seed)
    moments = rng.standard_normal((4, 300)) * rng.lognormal(0, 1, 300)
    decoders = rng.standard_normal((3, 300))
    rounded = DecoderRounder(moments, 1e-3, bits)(decoders)
    assert quantise(rounded, bits, 1)[0] == pytest.approx(rounded, rel=1e-9)
    shared, plain = ((x - decoders) @ moments.T for x in (rounded, quantise(decoders, bits, 1)[0]))
    assert np.linalg.norm(shared) < np.linalg.norm(plain) / 5


def test_clipping_a_noisy_drive_agrees_with_sampling():
    means = np.linspace(-3, 3, 13)[:, None] * np.ones(3)
    deviations = np.array([0.0, 0.3, 1.0])
    draws = np.random.default_rng(0).standard_normal((40_000, 1, 1))
    sampled = np.clip(means + deviations * draws, -1.5, 1.5).mean(0)
    clip_on_average(means, deviations, 1.5)
    assert means == pytest.approx(sampled, abs=0.01)


def test_the_repellers_of_lorenz_are_its_two_weak_fixed_points():
    system = calib.load_system("lorenz")
    centres = sorted(
        (repeller.centre * system.radii).tolist() for repeller in find_repellers(system)
    )
    side = np.sqrt(8 / 3 * 27)
    assert centres == [pytest.approx([-side, -side, 2]), pytest.approx([side, side, 2])]
    assert find_repellers(calib.load_system("van-der-pol")) == []


def test_weights_say_where_they_change_the_equations(calibration):
    notes = calib.solve_weights("lorenz", calibration).notes
    assert sum("change the equations of lorenz" in note for note in notes) == 2
    assert not any("equations" in n for n in solved("oscillator").notes)
