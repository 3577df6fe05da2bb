"""Drivers that hang, crash or print, seen from outside the command's own process."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import calib
from devices import open_device
from tests.support import TROUBLED

CHIP = f"{TROUBLED},neurons=16"


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "calib", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_a_timeout_ends_a_hung_driver_closes_it_and_keeps_its_measurements(cli):
    spec = f"{CHIP},hang=1,log=closed"
    assert "timeout of 3 s" in cli(
        "calibrate", "--device", spec, "--board", "b.h5", "--timeout", 3, code=3
    )
    assert Path("closed").exists() and len(list(Path(".b.h5.resume").iterdir())) == 3


@pytest.mark.slow
def test_an_isolated_driver_answers_as_it_would_here_and_its_crash_is_an_error():
    chip = open_device(f"{CHIP},crash=9,chatty=true", timeout=60)
    found = calib.calibrate(chip)
    assert found.synapses.lag == pytest.approx(calib.calibrate(CHIP).synapses.lag, nan_ok=True)
    with pytest.raises(calib.DeviceError, match=r"crashed Python in `run` \(exit code 9\)"):
        calib.calibrate(chip)
    chip.close()


@pytest.mark.slow
def test_native_output_stays_out_of_the_json():
    out, err = start("check-device", f"{CHIP},chatty=true", "--json").communicate()
    assert json.loads(out)["checks"] and "libchip" in err


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs SIGHUP")
def test_a_closed_terminal_closes_the_device(tmp_path):
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The child would inherit nohup.
    spec = f"{CHIP},hang=1,log={tmp_path / 'closed'}"
    process = start("calibrate", "--device", spec, "--board", tmp_path / "b.h5")
    signal.signal(signal.SIGHUP, before)
    assert "Probing" in process.stderr.readline()
    process.send_signal(signal.SIGHUP)
    process.communicate(timeout=60)
    assert process.returncode == 130 and (tmp_path / "closed").exists()
