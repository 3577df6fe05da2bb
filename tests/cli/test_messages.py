"""Messages name the true cause, and only options that their command has."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import calib
from tests.once import solved
from tests.support import SMALL


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("time,u\n0,1\n0,2\n", "does not advance"),
        ("time,u\n0,1\n", "does not advance"),
        ("time,u\n0,1\n500,2\n", "time (ms)"),
        ("time (V),u\n0,1\n0.5,2\n", "not a unit of time"),
        ("time;u\n0;950\n1;1,050\n", "decimal mark"),
        ("time,u\n0,1\n0.5,inf\n1,0\n", "finite number"),
    ],
)
def test_a_bad_input_to_deploy_is_mended_in_its_file(cli, text, named):
    calib.save_weights("w.h5", solved("integrator"))
    Path("u.csv").write_text(text)
    error = cli("deploy", "w.h5", "--device", SMALL, "--input", "u.csv", "--json", code=2)["error"]
    assert named in error and not re.search("--[a-z]", error)


def test_a_stimulus_file_gets_no_advice_that_is_for_the_recording(cli):
    Path("s.csv").write_text("time,u\n0,0\n500,1\n")
    Path("r.csv").write_text("time,out\n" + "".join(f"{i / 10},{i}\n" for i in range(20)))
    error = cli("fit", "r.csv", "--stimulus", "s.csv", "--json", code=2)["error"]
    assert "s.csv" in error and "--" not in error


def test_a_full_disk_is_named(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    error = cli("stimulus", "--tau", 0.01, "--out", "s.csv", "--json", code=2)["error"]
    assert "disk is full" in error and "1 MiB" in error


def test_poles_are_in_the_json_alone(cli):
    calib.save_weights("w.h5", solved("integrator"))
    assert "pole" not in cli("show", "w.h5")
    assert cli("show", "w.h5", "--json")["prediction"]["poles"]
