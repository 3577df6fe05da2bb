"""Where files lie, who else has them open, and what must not be overwritten."""

import errno
import os
from pathlib import Path

import h5py
import pytest

import calib
from calib.base.specs import parse_spec, split_object
from tests.once import solved
from tests.support import SMALL

DRIVER = (
    f"from devices import open_device\ndef Chip(table=''):\n    return open_device({SMALL!r})\n"
)


@pytest.mark.parametrize("target", ["chip.py", "chip.toml", "table.csv", "u.csv"])
def test_no_output_overwrites_an_input(cli, target):
    Path("chip.py").write_text(DRIVER)
    Path("chip.toml").write_text('device = "chip.py:Chip"\ntable = "table.csv"')
    Path("table.csv").write_text("1,2\n")
    Path("u.csv").write_text("time,u\n0,0\n1,1\n")
    before = Path(target).read_bytes()
    calib.save_weights("w.h5", solved("integrator"))
    cli("deploy", "w.h5", "--device", "chip.toml", "--input", "u.csv", "--output", target, code=2)
    if target != "u.csv":
        cli("report", "w.h5", "--device", "chip.toml", "--out", target, code=2)
        cli("validate", "w.h5", "--device", "chip.toml", "--junit", target, code=2)
    assert Path(target).read_bytes() == before


def test_export_replaces_only_its_own_second_file(cli):
    calib.save_weights("w.h5", solved("integrator"))
    for _ in range(2):
        cli("export", "w.h5", "--out", "w.csv")
    Path("x.inputs.csv").write_text("time,u\n")
    assert "holds something else" in cli("export", "w.h5", "--out", "x.csv", code=2)
    assert Path("x.inputs.csv").read_text() == "time,u\n" and not Path("x.csv").exists()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_board_that_is_open_in_h5py_can_be_read_and_added_to(board, calibration, mode):
    with h5py.File(board, mode) as file:
        assert calib.load_board(board).id == calibration.id
        assert calib.save_board(board, calibration) == 2
        assert list(file["calibrations"]) == ["1"]
    assert len(calib.load_history(board)) == 2


@pytest.mark.parametrize(
    ("spec", "name", "options"),
    [
        (
            "OneDrive - Lab, Inc/chip.py:Chip,port=2",
            "OneDrive - Lab, Inc/chip.py:Chip",
            {"port": "2"},
        ),
        (r"C:\Lab, Inc\b7.toml, seed=1", r"C:\Lab, Inc\b7.toml", {"seed": "1"}),
        (
            r"analog,synapses=D:\a, b, c\x.h5,seed=1",
            "analog",
            {"synapses": r"D:\a, b, c\x.h5", "seed": "1"},
        ),
        ("analog,synapses=run 1,2.h5", "analog", {"synapses": "run 1,2.h5"}),
        ("mine:Chip,config=a.toml", "mine:Chip", {"config": "a.toml"}),
    ],
)
def test_paths_in_specs_may_hold_commas_and_drive_letters(spec, name, options):
    assert parse_spec(spec) == (name, options)


def test_a_drive_letter_is_not_a_module():
    assert split_object(r"C:\lab\chip.py") == (r"C:\lab\chip.py", "")
    assert split_object(r"C:\lab\chip.py:Chip") == (r"C:\lab\chip.py", "Chip")


@pytest.mark.slow
def test_a_suite_runs_from_a_folder_with_a_comma(cli, calibration):
    folder = Path("OneDrive - Lab, Inc")
    folder.mkdir()
    calib.save_board(folder / "b.h5", calibration)
    (folder / "chip.py").write_text(DRIVER)
    (folder / "leak.toml").write_text("A = [[-10]]\nB = [[10]]")
    (folder / "s.toml").write_text(
        'devices = [{spec = "chip.py:Chip,table=x", board = "b.h5"}]\n'
        'systems = ["leak.toml"]\nmethods = ["identified"]'
    )
    assert cli("validate", folder / "s.toml", "--json")["results"][0]["nrmse"] < 0.2


def test_a_file_system_without_flock_is_noticed_first_and_still_used(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(calib.CalibWarning, match="has no locks"):
        calibration = calib.calibrate("analog,neurons=16", tmp_path / "b.h5")
    assert calib.load_board(tmp_path / "b.h5").id == calibration.id


def test_a_reader_that_blocks_a_replace_is_waited_for(board, calibration, monkeypatch):
    refusals = [PermissionError(errno.EACCES, "Access is denied")] * 2
    real = os.replace

    def blocked(*paths):
        if refusals:
            raise refusals.pop()
        real(*paths)

    monkeypatch.setattr(os, "replace", blocked)
    assert calib.save_board(board, calibration) == 2 and not refusals
