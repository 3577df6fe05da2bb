"""Weights are held to their own calibration, and a refresh does the least that mends them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calib
from calib.solve.factorized import update
from devices import Weights
from tests.once import calibrated, solved
from tests.support import (
    DAMPED_OSCILLATOR,
    LARGER_CROSSBAR,
    NENGO_OSCILLATOR,
    SMALL,
    mean_error,
)

WARM = f"{SMALL},temperature=28"


def test_slight_warming_is_mended_without_measuring_each_neuron(board, calibration):
    weights = solved(
        DAMPED_OSCILLATOR
    )  # An undamped one's spike noise can pass for a failed remedy.
    done = calib.refresh(weights, WARM, board)
    assert done.calibration.settings["measured_again"] == []
    assert done.calibration.chip_time < calibration.chip_time / 3
    assert mean_error(done.solution, WARM) < 0.1 < 0.15 < mean_error(weights, WARM, 1)
    assert calib.load_board(board).id == done.solution.calibration_id
    assert not calib.check_drift(WARM, board, done.solution, seed=3).drifted


@pytest.mark.slow
def test_a_crossbar_keeps_most_of_its_weights_through_drift_that_all_neurons_share(tmp_path):
    board = calibrated(LARGER_CROSSBAR)
    calib.save_board(tmp_path / "b.h5", board)
    # Its error must be well within "good", or the refresh rightly measures each neuron again.
    task = calib.Task((calib.Signal("kick", 0.8, 5),), 0.8, 0.03)
    system = calib.LinearSystem([[-3, -4 * np.pi], [4 * np.pi, -3]], [[1], [0]], task=task)
    weights = calib.solve_weights(system, board)
    faster = f"{LARGER_CROSSBAR},tau=0.036,tau_inhibitory=0.063"  # Warming would also scatter them.
    done = calib.refresh(weights, faster, tmp_path / "b.h5")
    assert done.calibration.chip_time < board.chip_time / 3
    old, new = (x.wiring.table.matrix(x.info) for x in (weights, done.solution))
    assert 0 < np.abs(new - old).sum() < 0.2 * np.abs(old).sum()
    assert mean_error(done.solution, faster) < 0.6 * mean_error(weights, faster)


def test_a_nengo_models_file_is_refreshed_without_its_script(cli, board):
    Path("model.py").write_text(NENGO_OSCILLATOR)
    cli("solve", "model.py", "--board", board, "--out", "w.h5")
    assert cli("drift", "--device", WARM, "--board", board, "--weights", "w.h5", "--json", code=1)
    cli("refresh", "w.h5", "--device", WARM, "--board", board, "--out", "w.h5")
    assert cli("deploy", "w.h5", "--device", WARM, "--json")["nrmse"] < 0.2


def test_stale_weights_are_not_passed_by_a_later_calibration(board):
    weights = solved("oscillator")
    calib.calibrate(WARM, board)
    assert not calib.check_drift(WARM, board).drifted
    for stored in (board, calib.load_board(board)):  # The second has only the weights' own copy.
        drift = calib.check_drift(WARM, stored, weights)
        assert drift.drifted and drift.added_nrmse > 0.8
    assert mean_error(calib.refresh(weights, WARM, board).solution, WARM) < 0.13


def test_drift_below_the_floor_of_a_probe_from_spikes_shows_in_the_weights():
    spec = f"{SMALL},readout=spikes"
    stored = calib.calibrate(spec)
    weights = calib.solve_weights("oscillator", stored)
    assert not calib.check_drift(spec, stored, weights).drifted
    drift = calib.check_drift(f"{spec},tau=0.0315,nominal_tau=0.031", stored, weights)
    assert drift.drifted and drift.chip_time < stored.chip_time / 5


def test_another_chips_weights_are_refused(board):
    other = calib.calibrate(f"{SMALL},seed=4,board_id=analog-0", effort=0.3)
    weights = calib.solve_weights("integrator", other)
    for job in (
        lambda: calib.check_drift(SMALL, board, weights),
        lambda: calib.refresh(weights, SMALL, board),
        lambda: calib.refresh(weights, None, board),
    ):
        with pytest.raises(calib.InputError, match="another chip"):
            job()


def test_a_refresh_that_fails_changes_neither_file(cli, board):
    calib.save_weights("w.h5", solved("integrator"))
    before = Path("w.h5").read_bytes(), board.read_bytes()
    refresh = ("refresh", "w.h5", "--device", WARM, "--board", board, "--out", "w.h5", "--json")
    reply = cli(*refresh, "--max-nrmse", 0.001, code=1)
    assert (reply["passed"], reply["files"]["weights"]) == (False, "w.failed.h5")
    assert (Path("w.h5").read_bytes(), board.read_bytes()) == before
    cli("drift", "--device", WARM, "--board", board, code=1)


def test_a_refresh_that_needs_the_script_adds_no_calibration(cli, board):
    Path("model.py").write_text(NENGO_OSCILLATOR)
    cli("solve", "model.py", "--board", board, "--out", "w.h5")
    old = f"{SMALL},temperature=45,age=3000"
    assert "--system" in cli(
        "refresh", "w.h5", "--device", old, "--board", board, "--out", "n.h5", code=2
    )
    assert len(calib.load_history(board)) == 1


def test_the_old_weights_are_kept_if_the_new_ones_are_worse(cli, board, monkeypatch):
    def spoilt(old, *_):
        return replace(old, weights=Weights(old.weights.decoders, 1.2 * old.weights.mixing))

    calib.save_weights("w.h5", old := solved("integrator"))
    monkeypatch.setattr(update, "with_new_mixing", spoilt)
    moved = f"{SMALL},shifted=2"
    reply = cli("refresh", "w.h5", "--device", moved, "--board", board, "--out", "w.h5", "--json")
    assert reply["old_weights_kept"] and "old weights are kept" in reply["warnings"][0]
    assert np.array_equal(calib.load_weights("w.h5").weights.mixing, old.weights.mixing)
