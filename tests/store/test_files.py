import errno
import os
from dataclasses import replace

import h5py
import numpy as np
import pytest

import calib
from calib import InputError
from calib.base.file_format import FORMAT_VERSION
from calib.identify.synapses.spectral_fits import identify
from tests.once import solved
from tests.support import SMALL, PlainChip


def test_a_board_keeps_every_calibration_whole(board, calibration):
    assert calib.save_board(board, replace(calibration, id="later")) == 2
    assert [past.id for past in calib.load_history(board)] == [calibration.id, "later"]
    first = calib.load_board(board, 1)
    assert (first.info, first.date, first.settings) == (
        calibration.info,
        calibration.date,
        calibration.settings,
    )
    np.testing.assert_array_equal(first.synapses.coefficients, calibration.synapses.coefficients)
    np.testing.assert_array_equal(first.tuning.rates, calibration.tuning.rates)
    assert calib.load_board(board).id == "later"


def test_a_board_holds_enough_to_refit(board):
    stored = calib.load_board(board)
    again = identify(stored.evidence, stored.synapses.ids, stored.info.dt, stored.traits)
    ok = stored.synapses.ok
    assert again.coefficients[ok] == pytest.approx(stored.synapses.coefficients[ok], rel=1e-6)


def test_a_weights_file_stands_alone(calibration, tmp_path):
    solution = calib.solve_weights("delay,order=3", calibration, tmp_path / "w.h5")
    loaded = calib.load_weights(tmp_path / "w.h5")
    assert (loaded.calibration_id, loaded.system.task) == (calibration.id, solution.system.task)
    np.testing.assert_array_equal(calib.deploy(loaded, SMALL), calib.deploy(solution, SMALL))


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("seed=9,neurons=256", '"analog-9"'),
        ("neurons=256,dt=2e-4", "dt = 0.0002"),
        ("neurons=9", "has 9"),
    ],
)
def test_the_wrong_device_is_refused(board, option, cause):
    with pytest.raises(InputError, match=cause):
        calib.calibrate(f"analog,{option}", board)
    with pytest.raises(InputError, match=cause):
        calib.deploy(solved("integrator"), f"analog,{option}")


def test_a_newer_format_is_refused(board):
    with h5py.File(board, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match="upgrade"):
        calib.load_board(board)


def test_damage_anywhere_is_an_error_or_harmless(board, calibration):
    whole, refused = board.read_bytes(), 0
    rng = np.random.default_rng(0)
    for at in [*rng.integers(6000, size=25), *rng.integers(len(whole), size=25)]:
        board.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = calib.load_board(board)
        except InputError:
            refused += 1
            continue
        assert loaded.info == calibration.info
        np.testing.assert_array_equal(loaded.tuning.rates, calibration.tuning.rates)
        np.testing.assert_array_equal(loaded.synapses.gain, calibration.synapses.gain)
    assert refused > 20
    board.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        calib.load_board(board)


def test_a_file_cannot_point_at_other_files(board):
    with h5py.File(board, "r+") as file:
        file["other"] = h5py.ExternalLink("elsewhere.h5", "/")
    with pytest.raises(InputError, match="link"):
        calib.load_board(board)


def test_a_full_disk_leaves_the_old_file_and_rescues_the_measurement(board, tmp_path, monkeypatch):
    before, real = board.read_bytes(), os.fsync

    def full_for_the_board(descriptor):
        if list(tmp_path.glob(".board.h5.*.tmp")):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    monkeypatch.setattr("calib.store.atomic.os.fsync", full_for_the_board)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(InputError, match=r"No space left.*saved to"):
        calib.calibrate(SMALL, board)
    assert board.read_bytes() == before and not list(tmp_path.glob(".*.tmp"))
    assert calib.load_board(next(tmp_path.glob("calib-rescued-*.h5"))).synapses.ok.any()


def test_the_destination_is_checked_before_the_chip_is_touched(board):
    chip = PlainChip()
    for path in (board / "inside-a-file.h5", board.parent / "no folder" / "b.h5"):
        with pytest.raises(InputError, match="cannot write"):
            calib.calibrate(chip, path)
    assert not hasattr(chip, "weights")


def test_weights_never_replace_a_board(board):
    with pytest.raises(InputError, match="is a board file"):
        calib.solve_weights("integrator", board, board)
    assert calib.load_board(board).synapses.ok.any()
