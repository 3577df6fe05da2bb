from pathlib import Path

import h5py
import numpy as np
import pytest

import calib
from calib.base.progress import collecting_warnings
from tests.support import SMALL, TROUBLED

TOO_FAST = "delay,order=12,theta=0.02"


@pytest.mark.slow
def test_bad_weights_are_called_bad_by_every_command(cli, board):
    solved = cli("solve", TOO_FAST, "--board", board, "--out", "w.h5", "--force", "--json")
    deployed = cli("deploy", "w.h5", "--device", SMALL, "--json")
    scored = cli("validate", "w.h5", "--device", SMALL, "--json")
    for reply in (solved, deployed, scored):
        assert reply["verdict"] == "bad"
        assert [w for w in reply["warnings"] if "identified weights" in w and "too fast" in w]
    assert scored["results"][0]["verdict"] == cli("show", "w.h5", "--json")["verdict"] == "bad"
    with h5py.File("w.h5") as file:
        assert file.attrs["verdict"] == b"bad"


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
        "oscillator,frequency=12",
        "--device",
        SMALL,
        "--board",
        board,
        *methods,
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
        (0.7, 40, "", "at about 40 Hz"),
        (0.7, 3, ",temperature=70", "temperature of 70 C"),
        (0.7, 1, ",tau=0.1,nominal_tau=0.031", "calib drift"),
    ],
)
def test_deploy_warns_of_what_the_weights_were_not_made_for(
    calibration, amplitude, hertz, device, words
):
    weights = calib.solve_weights("integrator", calibration)
    omega = 2 * np.pi * hertz
    inputs = amplitude * omega * np.cos(omega * 1e-4 * np.arange(10000))
    with collecting_warnings() as messages:
        calib.deploy(weights, SMALL + device, inputs)
    assert words in messages[0] if words else not messages


def test_a_device_error_late_in_refinement_keeps_the_best_weights(cli):
    calib.calibrate(TROUBLED, "b.h5")
    solve = ("solve", "integrator", "--board", "b.h5", "--out", "w.h5", "--device")
    cli(*solve, f"{TROUBLED},fail=1", code=3)
    assert not Path("w.h5").exists()
    assert "best weights so far are in w.h5" in cli(*solve, f"{TROUBLED},fail=10", code=3)
    kept = calib.load_weights("w.h5")
    assert "cut short" in kept.notes[-1] and calib.validate_system(kept, TROUBLED)[0].nrmse < 0.08
