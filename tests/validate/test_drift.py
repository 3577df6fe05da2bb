from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.identify.drift.changes import synapse_changes
from calib.solve.factorized import update
from devices import open_device
from tests.once import solved
from tests.support import SMALL, PlainChip, error

SLOWER = f"{SMALL},tau=0.0341,nominal_tau=0.031"


def test_the_drift_model_is_repeatable_and_partly_shared():
    cool, warm, again = (
        open_device(f"analog,temperature={t}").truth.synapses.tau1 for t in (25, 35, 35)
    )
    assert np.array_equal(warm, again)
    assert (np.log(warm / cool).mean(), np.log(warm / cool).std()) == pytest.approx(
        (-0.08, 0.02), rel=0.1
    )


@pytest.mark.parametrize(
    ("readout", "scatter"), [("current", 0.002), ("spikes", 0.009), ("voltage", 0.004)]
)
def test_a_shift_in_tau_is_caught_and_measured_from_any_readout(readout, scatter):
    spec = f"analog,neurons=64,readout={readout}"
    stored = calib.calibrate(f"{spec},noise_seed=0")
    assert not calib.check_drift(f"{spec},noise_seed=1", stored).drifted
    drift = calib.check_drift(f"{spec},noise_seed=2,tau=0.03348,nominal_tau=0.031", stored)
    assert drift.synapses_moved and not drift.somas_moved and not len(drift.outliers)
    assert drift.shifts["tau"].common == pytest.approx(0.078, abs=4 * scatter)
    assert drift.chip_time <= stored.chip_time / 5


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_shift_in_tau_does_not_depend_on_the_unit_of_the_readout(calibration, unit):
    spectrum = calibration.evidence.held_out
    scaled = replace(
        spectrum, response=unit * spectrum.response, variance=unit**2 * spectrum.variance
    )
    plain, in_unit = (
        synapse_changes(calibration.synapses, x, calibration.info.dt, with_gain=False).shifts[:, 0]
        for x in (spectrum, scaled)
    )
    assert np.isfinite(plain).mean() > 0.9
    np.testing.assert_allclose(in_unit, plain, atol=1e-4)


def test_single_neurons_are_told_from_the_whole_chip():
    chip = PlainChip()
    stored = calib.calibrate(chip)
    chip.tau[3] *= 1.5
    chip.gain[7], chip.threshold[11] = 0, 9
    drift = calib.check_drift(chip, stored)
    assert (list(drift.outliers), list(drift.died)) == (["3"], ["7", "11"])
    assert drift.drifted and not any(shift.moved for shift in drift.shifts.values())


def test_another_chip_behind_the_same_id_is_noticed_and_never_stored(cli, board):
    other = "analog,neurons=256,seed=4,board_id=analog-0"
    assert cli("drift", "--device", other, "--board", board, "--json", code=1)["different_chip"]
    calib.save_weights("w.h5", solved("integrator"))
    assert "another chip" in cli(
        "refresh", "w.h5", "--device", other, "--board", board, "--out", "n.h5", code=2
    )
    assert len(calib.load_history(board)) == 1


def test_the_likely_effect_is_near_the_real_one(board):
    weights = calib.solve_weights("oscillator", board, device=SMALL, budget=8)
    moved = f"{SMALL},tau=0.0315,nominal_tau=0.031"
    assert calib.check_drift(moved, board, weights).added_nrmse == pytest.approx(
        error(weights, moved), rel=0.4
    )


@pytest.mark.slow
def test_where_only_synapses_moved_only_the_mixing_changes(board, calibration, monkeypatch):
    weights = calib.solve_weights("oscillator", board, device=SMALL, budget=12)
    monkeypatch.setattr(update, "solve_factorized", None)
    done = calib.refresh(weights, SLOWER, board)
    assert done.decoders_kept and done.calibration.settings["measured_again"] == []
    assert np.array_equal(done.solution.weights.decoders, weights.weights.decoders)
    assert done.calibration.chip_time < calibration.chip_time / 2
    assert error(done.solution, SLOWER) < 0.15 < 0.5 < error(weights, SLOWER)
    assert calib.load_board(board).id == done.solution.calibration_id


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["current", "spikes"])
def test_refresh_after_heat_and_age_keeps_the_method(cli, readout):
    new = f"analog,neurons=400,readout={readout},noise_seed=0"
    old = f"{new},temperature=38,age=3000"
    cli("calibrate", "--device", new, "--board", "b.h5")
    solved = calib.solve_weights("oscillator", "b.h5", "w.h5", device=new, budget=16)
    assert not cli("drift", "--device", new, "--board", "b.h5", "--seed", 1, "--json")["drifted"]
    assert cli("drift", "--device", old, "--board", "b.h5", "--json", code=1)["died"]
    reply = cli("refresh", "w.h5", "--device", old, "--board", "b.h5", "--out", "n.h5", "--json")
    assert reply["method"] == solved.method and reply["measured_again"] == ["synapses", "somas"]
    assert error(calib.load_weights("n.h5"), old) < 0.2 < error(calib.load_weights("w.h5"), old)
    assert not cli("drift", "--device", old, "--board", "b.h5", "--seed", 2, "--json")["drifted"]
    shown = cli("show", "b.h5", "--against", 1, "--json")
    assert len(shown["calibrations"]) == 2 and shown["comparison"]["shifts"]["tau"]["moved"]


@pytest.mark.slow
def test_temperatures_are_interpolated_without_probing(cli):
    cli("calibrate", "--device", f"{SMALL},temperature=20", "--board", "b.h5")
    solve = ("solve", "integrator", "--board", "b.h5", "--out", "w.h5", "--temperature")
    assert "two temperatures" in cli(*solve, 30, code=2)
    cli("calibrate", "--device", f"{SMALL},temperature=40", "--board", "b.h5")
    assert "outside the calibrated range" in cli(*solve, 45)
    reply = cli(*solve, 30, "--json")
    assert reply["verdict"] == "caution" and "interpolated for 30 C" in reply["warnings"][0]
    warm = f"{SMALL},temperature=30"
    stale = calib.solve_weights("integrator", calib.load_board("b.h5", 1))
    assert calib.load_weights("w.h5").uses_dynamics
    assert error(calib.load_weights("w.h5"), warm) < 0.045 < 0.07 < error(stale, warm)


@pytest.mark.slow
def test_an_oscillator_holds_at_an_interpolated_temperature(tmp_path):
    for degrees in (20, 40):
        calib.calibrate(f"{SMALL},temperature={degrees}", tmp_path / "b.h5")
    weights = calib.solve_weights("oscillator", tmp_path / "b.h5", temperature=30)
    assert error(weights, f"{SMALL},temperature=30") < 0.15


@pytest.mark.slow
def test_drift_that_does_not_interpolate_is_never_passed_as_good(tmp_path):
    board, steep = tmp_path / "b.h5", f"{SMALL},drift=steep"
    for degrees in (20, 40):
        calib.calibrate(f"{steep},temperature={degrees}", board)
    with pytest.warns(calib.CalibWarning, match="interpolated"):
        assert calib.solve_weights("oscillator", board, temperature=30).verdict == "caution"
    with pytest.warns(calib.CalibWarning, match="does not move evenly"):
        tried = calib.solve_weights(
            "oscillator",
            board,
            temperature=30,
            method="identified",
            device=f"{steep},temperature=30",
        )
    assert tried.scored_nrmse > 0.2


def test_a_few_shifted_neurons_are_named(calibration):
    chip = open_device(f"{SMALL},shifted=3")
    moved = np.flatnonzero(chip.truth.synapses.tau1 != open_device(SMALL).truth.synapses.tau1)
    drift = calib.check_drift(chip, calibration)
    assert drift.drifted and sorted(map(int, drift.outliers)) == moved.tolist()


@pytest.mark.slow
def test_refresh_measures_responses_again_where_somas_moved(board, calibration):
    weights = solved("oscillator")
    warm = f"{SMALL},temperature=45"
    done = calib.refresh(weights, warm, board)
    fresh, stored = done.calibration.tuning.dynamics, calibration.tuning.dynamics
    assert not np.array_equal(fresh.weights, stored.weights)
    assert done.solution.uses_dynamics and not done.decoders_kept
    assert error(done.solution, warm) < 0.15 < 0.5 < error(weights, warm)


@pytest.mark.slow
def test_a_refreshed_board_has_not_drifted(tmp_path):
    chip = "analog,neurons=400,noise_seed=0"
    weights = calib.solve_weights("integrator", calib.calibrate(chip, tmp_path / "b.h5"))
    calib.refresh(weights, f"{chip},temperature=35", tmp_path / "b.h5")
    assert not calib.check_drift(f"{chip},temperature=35", tmp_path / "b.h5", seed=3).drifted
