"""Which chip it is, and which neuron is which."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from benchmarks.troubled_chip import TroubledChip
from calib.identify.identity import lags_disagree, repeats
from devices import Spikes
from tests.once import calibrated
from tests.support import TROUBLED, error


@pytest.fixture(scope="module")
def troubled():
    return calibrated(TROUBLED)


@pytest.fixture
def board(troubled, tmp_path):
    calib.save_board(tmp_path / "b.h5", troubled)
    return tmp_path / "b.h5"


@pytest.mark.slow
def test_another_chip_is_added_only_by_force_and_never_interpolated(
    cli, board, monkeypatch, tmp_path
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command = ("calibrate", "--device", f"{TROUBLED},seed=5,temperature=40", "--board", board)
    assert "another chip" in cli(*command, code=2)
    assert len(calib.load_history(board)) == 1 and list(tmp_path.glob("calib-rescued-*"))
    cli(*command, "--force")
    assert len(calib.load_history(board)) == 2
    reply = cli(
        "solve", "integrator", "--board", board, "--out", "w.h5", "--temperature", 30, code=2
    )
    assert "is of another chip" in reply and "two temperatures" in reply


@pytest.mark.parametrize("change", [{"silent": 0.6}, {"temperature": 70}, {"readout": "spikes"}])
def test_the_same_chip_is_known_however_it_has_changed(board, change):
    if "readout" not in change:
        assert not calib.check_drift(TroubledChip(**change), board).different_chip
    calib.calibrate(TroubledChip(**change), board, effort=0.4)
    assert len(calib.load_history(board)) == 2


@pytest.mark.slow
def test_every_job_follows_hardware_ids(board):
    weights = calib.solve_weights("integrator", board)
    outputs = [calib.deploy(weights, TroubledChip(shuffle=seed)) for seed in (0, 3)]
    assert outputs[1] == pytest.approx(outputs[0])
    assert not calib.check_drift(TroubledChip(shuffle=3), board, weights).drifted
    warm = TroubledChip(shuffle=3, temperature=41)
    assert error(calib.refresh(weights, warm, board).solution, warm) < 0.06
    between = calib.solve_weights("integrator", board, temperature=33)
    assert error(between, TroubledChip(shuffle=4, temperature=33)) < 0.06


def test_weights_for_other_neurons_are_refused(troubled):
    chip = TroubledChip()
    chip.info = replace(chip.info, hardware_ids=tuple(f"n{i + 64}" for i in range(128)))
    with pytest.raises(calib.InputError, match='no neuron "n128"'):
        calib.deploy(calib.solve_weights("integrator", troubled), chip)


@given(st.integers(0, 999), st.floats(0.01, 1), st.integers(16, 200))
def test_spikes_repeat_only_at_the_same_rates(seed, irregularity, n):
    rng = np.random.default_rng(seed)

    def trains(intervals):
        shape = 1 / irregularity**2
        times = rng.gamma(shape, 1 / shape, (n, 400)).cumsum(1) - 50 - rng.random((n, 1))
        times *= intervals[:, None]
        kept = (times > 0) & (times < 10_000)
        return Spikes(times[kept].astype(int), np.nonzero(kept)[0])

    intervals = np.geomspace(50, 200, n)
    first = trains(intervals)
    assert repeats(first, trains(intervals))
    # These rates are still correlated with the first, as those of a chip that has drifted are.
    assert not repeats(first, trains(intervals * np.resize([0.7, 1.5], n)))


@given(st.integers(0, 999), st.floats(0, 0.07))
def test_lags_tell_chips_apart_over_all_receptors_and_through_noise(seed, noise):
    rng = np.random.default_rng(seed)
    typical = np.array([[0.005], [0.05], [0.02], [0.1]])
    lags, others = typical * rng.lognormal(0, 0.2, (2, 4, 100))
    # No receptor has enough known neurons by itself, and one has none.
    lags[0, 40:] = lags[1, :60] = lags[2, 40:] = lags[3] = np.nan
    errors = np.full(lags.shape, noise)
    scatter = rng.normal(0, noise, lags.shape)
    warming = np.array([[0.5], [-0.5], [0], [0]])
    assert not lags_disagree(lags, warming + scatter, errors, is_repeat=True)
    # Chance alone correlates 120 lags by about 0.1, so that part is taken out.
    then, now = np.log(lags / typical), np.log(others / typical)
    now -= then * np.nansum(then * now) / np.nansum(then**2)
    assert lags_disagree(lags, now - then + scatter, errors, is_repeat=True)
    alike = typical * rng.lognormal(0, noise / 2, lags.shape)
    assert not lags_disagree(alike, scatter, errors + 1e-3, is_repeat=True)
