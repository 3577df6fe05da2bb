"""`deploy` judges its own run, from the weights file and the run's spikes alone."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import calib
from benchmarks.troubled_chip import TroubledChip
from calib.probe.session import Session
from calib.refine.playback import play
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from calib.validate.chip_check import ChipCheck
from devices import open_device
from tests.once import calibrated
from tests.support import CROSSBAR, NENGO_OSCILLATOR, SMALL, TROUBLED, PlainChip

WARM = f"{SMALL},temperature=29"
OTHER = f"{SMALL},seed=4,board_id=analog-0"


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "oscillator.py"
    path.write_text(NENGO_OSCILLATOR)
    return path


@pytest.fixture(scope="module")
def weights(script, calibration):
    """The file of a Nengo oscillator's weights."""
    calib.solve_weights(script, calibration, script.with_suffix(".h5"))
    return script.with_suffix(".h5")


def check_of_task(solution, device):
    inputs = solution.system.task_inputs(solution.info.dt)
    return ChipCheck(solution, play(solution, Session(device), inputs).run)


def test_a_warm_chip_fails_with_the_cause_and_the_output_is_kept(cli, weights):
    cool = cli("deploy", weights, "--device", SMALL, "--json")
    assert cool["passed"] and cool["scored"] and cool["nrmse"] < 0.15
    reply = cli("deploy", weights, "--device", WARM, "--output", "y.csv", "--json", code=1)
    assert (reply["verdict"], reply["chip_changed"], reply["passed"]) == ("bad", True, False)
    assert "the chip has changed" in reply["error"] and "calib refresh" in reply["error"]
    assert len(Path("y.csv").read_text().splitlines()) == reply["steps"] + 1
    assert "has changed" in cli("deploy", weights, "--device", WARM, "--force")


def test_python_raises_with_the_output_unless_it_is_forced(weights):
    with pytest.raises(calib.CheckError, match="has changed") as caught:
        calib.deploy(weights, WARM)
    with pytest.warns(calib.CalibWarning, match="has changed"):
        assert np.array_equal(calib.deploy(weights, WARM, force=True), caught.value.output)


def test_the_estimate_on_a_users_inputs_is_near_the_error_against_the_model(cli, weights, script):
    system, dt = calib.load_system(script), 1e-4
    inputs = -0.8 * np.roll(system.task_inputs(dt), 2000, axis=0)
    table = np.column_stack([dt * np.arange(len(inputs)), inputs])
    np.savetxt("u.csv", table, delimiter=",", header="time,a,b", comments="")
    deploy = ("deploy", weights, "--input", "u.csv", "--output", "y.csv", "--json", "--device")
    reply = cli(*deploy, f"{SMALL},tau=0.0316,nominal_tau=0.031", code=1)
    output = np.loadtxt("y.csv", delimiter=",", skiprows=1)[:, 1:]
    true = nrmse(lowpass(output, system.scored_smoothing, dt), system.ideal_for(inputs, dt))
    assert not reply["scored"] and reply["nrmse"] == pytest.approx(true, rel=0.3)
    assert cli(*deploy, SMALL)["passed"]


@pytest.mark.parametrize("expected", [0.3, 0.45])
def test_a_run_that_may_be_bad_fails_until_its_script_scores_it(cli, weights, script, expected):
    sound = calib.load_weights(weights)
    calib.save_weights("w.h5", replace(sound, prediction=replace(sound.prediction, nrmse=expected)))
    inputs = -0.8 * calib.load_system(script).task_inputs(1e-4)
    table = np.column_stack([1e-4 * np.arange(len(inputs)), inputs])
    np.savetxt("u.csv", table, delimiter=",", header="time,a,b", comments="")
    deploy = ("deploy", "w.h5", "--input", "u.csv", "--json", "--device", SMALL)
    reply = cli(*deploy, code=1)
    assert not reply["scored"] and "may be bad. Pass --system" in reply["error"]
    reply = cli(*deploy, "--system", script)
    assert reply["scored"] and reply["passed"]


def test_another_chip_is_named_on_either_kind(cli, weights, crossbar_weights):
    calib.save_weights("x.h5", crossbar_weights)
    reply = cli("deploy", weights, "--device", OTHER, "--json", code=1)
    assert reply["different_chip"] and "another chip" in reply["error"]
    # Each fails. About one swapped chip in ten is not named as such, so most of five must be.
    others = [f"{CROSSBAR},seed={seed},board_id=crossbar-0" for seed in range(4, 9)]
    replies = [cli("deploy", "x.h5", "--device", other, "--json", code=1) for other in others]
    assert sum(x["different_chip"] and "another chip" in x["error"] for x in replies) >= 3
    assert not cli("deploy", "x.h5", "--device", CROSSBAR, "--force", "--json")["different_chip"]


def test_shifts_are_those_of_an_independent_chip():
    chip = PlainChip(neurons=200)
    solution = calib.solve_weights("oscillator,frequency=2", calib.calibrate(chip))

    def mean_shifts():
        """One run's lag scatters by about 0.002."""
        checks = [check_of_task(solution, chip) for _ in range(3)]
        return np.mean([x.change(with_threshold=False)[0] for x in checks], 0), checks[0]

    before, _ = mean_shifts()
    chip.tau, chip.gain = 1.04 * chip.tau, 0.98 * chip.gain
    shifts, check = mean_shifts()
    assert shifts - before == pytest.approx(np.log([1.04, 0.98, 1]), abs=0.006)
    assert check.has_moved and not check.is_other_chip


def test_an_opened_loop_keeps_the_delay_of_its_spikes():
    """At a step of 1 ms, half a step is 1.6% of the lag."""
    spec = "analog,neurons=256,dt=0.001,noise_seed=1"
    solution = calib.solve_weights("oscillator,frequency=3", calib.calibrate(spec))
    assert abs(check_of_task(solution, open_device(spec)).change()[0][0]) < 0.008


def test_neurons_that_fell_silent_are_counted():
    solution = calib.solve_weights("integrator,frequency=1", calibrated(TROUBLED))
    with pytest.raises(calib.CheckError, match="neurons have fallen silent"):
        calib.deploy(solution, TroubledChip(silent=0.3))


def test_the_check_takes_no_chip_time(weights):
    for spec in (SMALL, WARM):
        session = Session(open_device(spec))
        calib.deploy(weights, session, force=True)
        assert session.spent == (pytest.approx(2), 1)


def test_older_weights_are_good_only_where_their_run_can_be_scored(cli, weights, script):
    calib.save_weights("w.h5", replace(calib.load_weights(weights), modelled=None, task_ideal=None))
    reply = cli("deploy", "w.h5", "--device", SMALL, "--json")
    assert reply["verdict"] == "caution" and "could not be scored" in reply["warnings"][0]
    assert cli("deploy", "w.h5", "--device", SMALL, "--system", script, "--json")["nrmse"] < 0.15
    cli("deploy", "w.h5", "--device", WARM, "--system", script, code=1)


def test_a_file_scores_as_its_script_does(cli, weights, script):
    validate = ("validate", weights, "--device", SMALL, "--json")
    alone, scripted = (cli(*validate, *more)["results"] for more in ((), ("--system", script)))
    assert alone[0]["nrmse"] == pytest.approx(scripted[0]["nrmse"], rel=1e-4)
    cli("report", weights, "--device", WARM, "--out", "r.html", code=1)
    assert "NRMSE" in Path("r.html").read_text()


def test_a_chaotic_function_is_scored_and_checked_from_its_file(calibration, tmp_path):
    def turn(x, u):
        return np.stack([-30 * x[..., 1], 30 * x[..., 0]], -1)

    task = calib.Task((), 0.6, horizon=0.3)
    system = calib.NonlinearSystem(turn, 2, 0, initial=[0.7, 0], task=task)
    solved = calib.solve_weights(system, calibration, tmp_path / "w.h5")
    scores = [calib.validate_system(x, SMALL)[0].nrmse for x in (solved, tmp_path / "w.h5")]
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)
    with pytest.raises(calib.CheckError, match="has changed"):
        calib.deploy(tmp_path / "w.h5", f"{SMALL},temperature=35")


@pytest.mark.parametrize(
    "name", ["modelled_chip/shifts", "modelled_chip/calibration/tuning/rates", "task_ideal/output"]
)
def test_a_model_or_an_ideal_that_does_not_fit_its_weights_is_refused(cli, weights, name):
    shutil.copy(weights, "w.h5")
    with h5py.File("w.h5", "r+") as file:
        file[name] = file.pop(name)[1:]
    assert "is damaged" in cli("deploy", "w.h5", "--device", SMALL, code=2)
