from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from calib.base.progress import collecting_warnings
from calib.jobs.solvers import Solvers
from calib.solve.solver import SolveOptions
from calib.systems.scores import good_duration
from calib.validate.task_simulation import TaskSimulation
from tests.once import calibrated, solved
from tests.support import SMALL, TROUBLED

TOO_FAST = "delay,order=12,theta=0.02,duration=0.15"


@pytest.mark.slow
def test_bad_weights_are_called_bad_and_fail_in_every_command(cli, board):
    solved = cli("solve", TOO_FAST, "--board", board, "--out", "w.h5", "--force", "--json")
    deployed = cli("deploy", "w.h5", "--device", SMALL, "--force", "--json")
    scored = cli("validate", "w.h5", "--device", SMALL, "--json", code=1)
    assert deployed["verdict"] == "bad"  # Its cause may be the task's noise, which can overdrive.
    for reply in (solved, scored):
        assert reply["verdict"] == "bad"
        assert [w for w in reply["warnings"] if "identified weights" in w and "too fast" in w]
    assert scored["results"][0]["verdict"] == cli("show", "w.h5", "--json")["verdict"] == "bad"
    with h5py.File("w.h5") as file:
        assert file.attrs["verdict"] == b"bad"
    cli("validate", "w.h5", "--device", SMALL, "--max-nrmse", 100)
    cli("deploy", "w.h5", "--device", SMALL, code=1)
    cli("report", "w.h5", "--device", SMALL, "--out", "r.html", code=1)
    cli("refresh", "w.h5", "--board", board, "--out", "n.h5", code=1)


def test_a_verdict_covers_a_long_task_and_says_how_long_the_weights_stay_good(calibration):
    """The paper's weights miss steadily, so their error grows alike on every chip."""
    brief, long = (
        calib.solve_weights(f"oscillator,frequency=1,duration={x}", calibration, method="paper")
        for x in (0.6, 12)
    )
    assert long.expected_nrmse > 4 * brief.expected_nrmse and long.verdict == "bad"
    assert 0.4 < long.good_for < 3 and "good for the first" in long.describe_error()


def test_weights_that_stay_good_state_no_limit_of_time(calibration):
    brief = calib.solve_weights("oscillator,duration=1", calibration)
    assert brief.verdict == "good" and brief.good_for is None


def test_a_long_task_is_simulated_to_its_end(calibration):
    system = calib.load_system("oscillator,duration=20")
    weights = Solvers(system, calibration, SolveOptions()).of("identified").solution()
    simulation = TaskSimulation(weights, calibration.model)
    assert len(simulation.ideal) * simulation.step == pytest.approx(20, rel=0.01)


@given(st.floats(0.15, 5), st.floats(1e-5, 1))
def test_an_error_that_grows_in_proportion_is_good_for_its_share_of_the_run(error, dt):
    squared = np.arange(4000.0) ** 2
    assert good_duration(squared, error / 2 + 0.1, dt) == pytest.approx(
        4000 * dt * 0.1 / (error / 2 + 0.1), rel=0.02
    )
    assert good_duration(np.ones(4000), error, dt) is None


def test_good_weights_are_good_in_silence_and_a_limit_sets_the_exit_code(cli, board):
    solve = ("solve", "integrator", "--board", board, "--out", "w.h5", "--json")
    refresh = ("refresh", "w.h5", "--board", board, "--out", "n.h5", "--device", SMALL, "--json")
    on_device = (*solve, "--device", SMALL, "--method", "identified")
    for command in (solve, on_device, refresh):
        reply = cli(*command, "--max-nrmse", 0.1)
        assert (reply["verdict"], reply["passed"], reply["warnings"]) == ("good", True, [])
        assert (reply["scored_nrmse"] is None) == (command is solve)
        assert not cli(*command, "--max-nrmse", 0.001, code=1)["passed"]
    assert cli("deploy", "w.h5", "--device", SMALL, "--json")["warnings"] == []


@pytest.mark.slow
def test_a_warning_names_its_method(cli, board):
    methods = ("--method", "nominal", "--method", "identified")
    reply = cli(
        "validate",
        "oscillator,frequency=12,duration=0.7",
        "--device",
        SMALL,
        "--board",
        board,
        *methods,
        "--max-nrmse",
        10,
        "--json",
    )
    assert reply["results"][0]["verdict"] == "bad"
    assert any("nominal weights" in text for text in reply["warnings"])
    assert all(
        "nominal weights" in text or "identified weights" in text for text in reply["warnings"]
    )


@pytest.mark.parametrize(
    ("amplitude", "hertz", "device", "words"),
    [
        (0.7, 3, "", None),
        (0.01, 3, "", None),
        (4, 3, "", "4 times its range"),
        (0.7, 300, "", "0 Hz or more"),
        (0.7, 3, ",temperature=70", "temperature of 70 C"),
        (0.7, 1, ",tau=0.1,nominal_tau=0.031", "calib refresh"),
    ],
)
def test_deploy_warns_of_what_the_weights_were_not_made_for(amplitude, hertz, device, words):
    weights = solved("integrator")
    omega = 2 * np.pi * hertz
    inputs = amplitude * omega * np.cos(omega * 1e-4 * np.arange(10000))
    with collecting_warnings() as messages:
        calib.deploy(weights, SMALL + device, inputs, force=True)
    assert words in messages[0] if words else not messages


def test_a_device_error_late_in_refinement_keeps_the_best_weights(cli):
    calib.save_board("b.h5", calibrated(TROUBLED))
    solve = ("solve", "integrator", "--board", "b.h5", "--out", "w.h5", "--device")
    cli(*solve, f"{TROUBLED},fail=1", code=3)
    assert not Path("w.h5").exists()
    assert "best weights so far are in w.h5" in cli(*solve, f"{TROUBLED},fail=10", code=3)
    kept = calib.load_weights("w.h5")
    assert "cut short" in kept.notes[-1] and calib.validate_system(kept, TROUBLED)[0].nrmse < 0.08
    assert kept.verdict == "caution"
    assert "are in w.failed.h5" in cli(*solve, f"{TROUBLED},fail=10", code=3)
