import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calib
from calib.jobs.reports import Written
from tests.support import SMALL, step_table, write_table


def test_run_needs_no_arguments(cli):
    reply = cli("run", "--json")
    errors = {result["method"]: result["nrmse"] for result in reply["results"]}
    assert errors["identified"] < 0.04 and list(errors) == ["nominal", "identified", "refined"]
    assert all(Path(path).stat().st_size > 1000 for path in reply["files"].values())


@pytest.mark.slow
def test_each_board_in_one_folder_gets_its_own_files(cli, monkeypatch):
    monkeypatch.setattr("calib.jobs.run.write_page", lambda *_: Written([], [b""]))
    for options, suffix in (("seed=0", ""), ("seed=1", "-2"), ("seed=2,board_id=analog-0", "-3")):
        reply = cli(
            "run", "--device", f"analog,neurons=64,{options}", "--method", "nominal", "--json"
        )
        assert Path(reply["files"]["board"]).name == f"board{suffix}.h5"
        assert (
            calib.load_weights(f"calib-out/weights{suffix}.h5").calibration_id
            == reply["calibration_id"]
        )
    first = calib.load_weights("calib-out/weights.h5")
    assert first.calibration_id == calib.load_board("calib-out/board.h5").id


def test_calibrate_show_solve_deploy(cli):
    assert "dead" in cli("calibrate", "--device", SMALL, "--board", "b.h5")
    synapses = cli("show", "b.h5", "--json")["synapses"]
    good = next(synapse for synapse in synapses if synapse["status"] == "ok")
    c = good["coefficients"]
    assert [synapse["id"] for synapse in synapses] == list(range(256))
    assert c[1] / c[0] == pytest.approx(sum(good["time_constants"]) + good["delay"])
    assert len(good["coefficient_errors"]) == len(c) and c[0] == pytest.approx(1 / good["gain"])
    cli("solve", "integrator", "--board", "b.h5", "--out", "w.h5")
    assert cli("show", "w.h5", "--json")["method"] == "identified"
    Path("u.csv").write_text("time (ms);u\r\n0;1,5\r\n400;1,5\r\n")
    cli("deploy", "w.h5", "--device", SMALL, "--input", "u.csv", "--output", "y.csv")
    times, output = np.loadtxt("y.csv", delimiter=",", skiprows=1).T
    assert np.diff(times) == pytest.approx(1e-4) and len(times) == 4001
    assert output[-1000:].mean() == pytest.approx(1.5 * 0.35, abs=0.05)
    assert "also read" in cli(
        "deploy", "w.h5", "--device", SMALL, "--input", "u.csv", "--output", "u.csv", code=2
    )


def test_validate_fails_above_its_limit(cli, board):
    command = (
        "validate",
        "integrator",
        "--device",
        SMALL,
        "--board",
        board,
        "--method",
        "identified",
    )
    assert cli(*command, "--max-nrmse", 0.1, "--json")["passed"]
    assert "FAILED" in cli(*command, "--max-nrmse", 0.001, code=1)


@pytest.mark.slow
def test_real_synapses_make_a_chip_that_can_be_calibrated(cli, recordings):
    cli("fit", recordings / "braindrop_steps.csv", "--step-at", 0, "--board", "b.h5")
    cli("fit", recordings / "rc_ladder_square.csv", "--board", "b.h5")
    assert len(cli("show", "b.h5", "--json")["synapses"]) == 5
    device = "analog,synapses=b.h5,neurons=256,noise_seed=0"
    reply = cli(
        "run", "--device", device, "--method", "nominal", "--method", "identified", "--json"
    )
    nominal, identified = (result["nrmse"] for result in reply["results"])
    assert identified < 0.06 < nominal


def test_bad_input_exits_with_2_and_a_json_error(cli):
    write_table(Path("r.csv"), step_table())
    assert "does not exist" in cli("show", "none.h5", "--json", code=2)["error"]
    assert "not an HDF5 file" in cli("show", "r.csv", code=2)
    assert "no column" in cli("fit", "r.csv", "--output", "volts", code=2)
    assert "--window" in cli("fit", "r.csv", "--window", "a,b", code=2)
    assert "method" in cli("run", "--method", "best", code=2)


def test_a_failing_device_exits_with_3_and_what_it_prints_stays_out_of_the_json(cli):
    Path("chip.py").write_text(
        "from tests.support import PlainChip\n"
        "class Chip(PlainChip):\n"
        "    def trace(self, *arguments):\n"
        "        print('hello')\n"
        "        raise KeyError('register 7')\n"
    )
    assert "register 7" in cli("run", "--device", "chip.py:Chip", "--json", code=3)["error"]


def test_help_imports_nothing_slow():
    code = "import sys, calib.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-E", "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("share, is_shown", [(1e-6, False), (1e-3, True)])
def test_a_delay_is_shown_only_if_it_counts_in_the_lag(cli, calibration, share, is_shown):
    synapses = replace(calibration.synapses, delay=share * calibration.synapses.lag)
    calib.save_board("b.h5", replace(calibration, synapses=synapses))
    (row,) = (line for line in cli("show", "b.h5").splitlines() if line.strip().startswith("delay"))
    assert (row.split() != ["delay", "0", "0", "0"]) == is_shown
