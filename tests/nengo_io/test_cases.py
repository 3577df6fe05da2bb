"""Each model in tests/cases/nengo does what its opening comment says."""

import numpy as np
import pytest

import calib
from benchmarks.tutorials import stock_output
from calib.base.progress import collecting_warnings
from calib.nengo_io.script import load_from_script
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from tests.once import calibrated
from tests.support import CASES

CHIP = "analog,neurons=480,dt=0.001,noise_seed=0"


@pytest.fixture(scope="module")
def coarse():
    return calibrated(CHIP)


@pytest.fixture
def run(coarse):
    """Solve and score a case. Returns the result, the weights, and all warnings as one text."""

    def solve_and_score(name, board=coarse, chip=CHIP):
        with collecting_warnings() as messages:
            weights = calib.solve_weights(CASES / "nengo" / f"{name}.py", board)
            return calib.validate_system(weights, chip)[0], weights, " ".join(messages)

    return solve_and_score


@pytest.fixture
def stock():
    def simulate(name):
        model = load_from_script(str(CASES / "nengo" / f"{name}.py"), None)
        model.seed = 0
        return stock_output(model)

    return simulate


@pytest.mark.parametrize(
    ("name", "final", "warning"),
    [
        ("crash_listed_twice", 0.4, ""),
        ("display_node", 0.4, ""),
        ("other_name", 0.4, ""),
        ("neuron_probe", 0.4, "left out"),
        ("no_probe", 0.4, "final ensembles: an unlabelled ensemble (line 5 of no_probe.py)"),
        ("simulator_at_import", 0.4, "no board attached"),
        ("tiny_ensemble", 0.4, 'rounded up to 30 neurons for each dimension: ensemble "pair"'),
    ],
)
def test_a_script_is_taken_as_it_is_written(run, name, final, warning):
    result, _, warned = run(name)
    assert result.output[-500:].mean(0) == pytest.approx([final], abs=0.03)
    assert result.nrmse < 0.1 and (warning in warned if warning else not warned)


@pytest.mark.parametrize(
    "name",
    [
        "beyond_radius",
        "direct_ensemble",
        "eval_points",
        "highpass",
        "neuron_gate",
        "own_synapse_class",
        "thalamus",
    ],
)
def test_the_chip_does_what_stock_nengo_does(run, stock, name):
    result, weights, warned = run(name)
    smooth = [lowpass(x, 0.01, 1e-3) for x in (result.output, result.ideal, stock(name))]
    assert max(nrmse(smooth[0], smooth[2]), nrmse(smooth[1], smooth[2]), result.nrmse) < 0.1
    assert ('overdriven, by up to 1.2 times the radius: ensemble "store"' in warned) == (
        name == "beyond_radius"
    )
    assert name != "direct_ensemble" or weights.layout.used.sum() == 100


def test_a_value_under_the_threshold_gives_nothing(run):
    result, _, warned = run("threshold_lost")
    assert np.abs(result.ideal).max() < 0.01 and np.abs(result.output[100:].mean()) < 0.03
    assert "about zero throughout" in warned


def test_a_function_that_is_not_repeatable_is_refused_by_its_line(run):
    with pytest.raises(calib.InputError, match=r"line 10 of .* not repeatable"):
        run("crash_random_function")


def test_a_probe_on_an_input_does_not_improve_the_score(run):
    result, *_ = run("input_probe_dilutes")
    assert result.nrmse == pytest.approx(nrmse(result.output[:, 0], result.ideal[:, 0]))
    assert result.output[-1, 1] == pytest.approx(20)


def test_a_slider_plays_a_signal_within_the_radius(run):
    result, _, warned = run("zero_slider")
    assert 0.5 < np.abs(result.ideal).max() < 1 and result.nrmse < 0.1 and "slider" in warned


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("self_starting", 0.75), ("stuck_reference", 0.73)])
def test_what_noise_starts_is_nudged_and_scored_by_short_runs(run, name, size):
    result, _, warned = run(name)
    assert np.linalg.norm(result.ideal[-1]) == pytest.approx(size, abs=0.08)
    assert result.nrmse < 0.15 and result.statistics["spread_error"] < 0.3 and "nudged" in warned


@pytest.mark.slow
def test_a_rings_pace_is_not_its_spike_noise(run):
    chip = "analog,neurons=600,noise_seed=0"
    result, *_ = run("ring", calibrated(chip), chip)
    assert result.statistics["pace_error"] < 0.06 and result.nrmse < 0.25


def test_our_own_test_signal_is_never_blamed_on_the_user(run):
    result, _, warned = run("alarm")
    assert result.nrmse < 0.2 and "slider" in warned and "beyond its range" not in warned


def test_at_a_coarse_step_the_chip_keeps_nengos_delays(run, stock):
    result, *_ = run("step_delay")
    # A step too early or too late would each add 0.06.
    assert nrmse(result.output, stock("step_delay")) < 0.06 and result.nrmse < 0.045


@pytest.mark.slow
def test_spa_chooses_the_action_that_stock_nengo_does(run, stock):
    chip = "analog,neurons=1600,dt=0.0005,noise_seed=0"
    result, *_ = run("crash_spa_actions", calib.calibrate(chip), chip)
    ours, theirs = result.output[1000:].mean(0), stock("crash_spa_actions")[500:].mean(0)
    assert ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.85


@pytest.mark.slow
def test_a_model_of_many_small_ensembles_is_accepted(run):
    chip = "analog,neurons=4200,dt=0.0005,noise_seed=0"
    result, *_ = run("too_many_dimensions", calib.calibrate(chip), chip)
    assert np.argmax(result.output[-1000:].mean(0)) == 2 and result.nrmse < 0.2
