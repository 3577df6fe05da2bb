"""Bad weights fail and replace nothing good; an interruption is one, and leaves no trial behind."""

import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calib
from benchmarks.troubled_chip import TroubledChip
from calib.jobs.reports import Written
from calib.refine.playback import decode
from calib.systems.scores import nrmse
from calib.theory.filters import derivatives, lowpass
from devices import Weights
from devices.analog import AnalogChip
from tests.once import solved
from tests.support import SMALL

# The data sheet's weights cannot hold so fast an oscillator.
BAD = ("oscillator,frequency=14,duration=0.5", "--method", "nominal")


def test_weights_that_fail_replace_no_usable_file_unless_forced(cli, board):
    calib.save_weights("w.h5", solved("integrator"))
    solve = ("solve", *BAD, "--board", board, "--json", "--out")
    reply = cli(*solve, "w.h5", code=1)
    assert reply["verdict"] == "bad" and reply["files"]["weights"] == "w.failed.h5"
    assert calib.load_weights("w.h5").system.name == "integrator"
    with pytest.raises(calib.CheckError, match="left as it was") as caught:
        calib.solve_weights(BAD[0], board, "w.h5", method="nominal")
    assert caught.value.output.verdict == "bad"
    assert cli(*solve, "new.h5", code=1)["files"]["weights"] == "new.h5"
    cli(*solve, "w.h5", "--force")
    assert calib.load_weights("w.h5").verdict == "bad"


def test_run_keeps_the_results_of_another_system_and_good_ones_of_its_own(cli, monkeypatch):
    monkeypatch.setattr("calib.jobs.run.write_page", lambda *_: Written([], [b""]))

    def files(*arguments, code=0):
        run = (
            "run",
            "--device",
            "analog,neurons=64,dt=0.0005,noise_seed=0",
            "--method",
            "identified",
        )
        found = cli(*run, *arguments, "--json", code=code)["files"]
        return [Path(found[role]).name for role in ("board", "weights", "report")]

    first = ["board.h5", "weights.h5", "report.html"]
    assert files("integrator") == files("integrator") == first
    assert files("integrator,frequency=4") == ["board.h5", "weights-2.h5", "report-2.html"]
    assert files("integrator", "--max-nrmse", 1e-4, code=1)[1] == "weights-3.h5"


def test_a_suite_fails_on_bad_weights_of_its_most_complete_method_alone(cli, board):
    head = f'devices = [{{spec = "{SMALL}", board = "board.h5"}}]\nsystems = ["{BAD[0]}"]\n'
    Path("s.toml").write_text(head + 'methods = ["nominal"]')
    cli("validate", "s.toml", "--junit", "j.xml", code=1)
    assert "<failure" in Path("j.xml").read_text()
    Path("s.toml").write_text(head + 'methods = ["nominal", "identified"]\nthresholds = 10')
    assert cli("validate", "s.toml", "--json")["results"][0]["verdict"] == "bad"


def test_exports_carry_the_verdict_and_refuse_bad_weights(cli, board):
    cli("solve", *BAD, "--board", board, "--out", "w.h5", "--force")
    assert "--force" in cli("export", "w.h5", "--out", "w.npz", code=1)
    assert not Path("w.npz").exists()
    assert "are bad" in cli("export", "w.h5", "--out", "w.npz", "--force")
    assert np.load("w.npz")["verdict"] == "bad"
    cli("export", "w.h5", "--out", "w.csv", "--force")
    assert "verdict,,,,bad" in Path("w.inputs.csv").read_text()


def test_an_export_runs_as_deploy_does_on_a_narrow_bus_with_limited_inputs(tmp_path):
    chip = TroubledChip(bus=10000, neurons=96, input_limit=0.5, faults=0)
    weights = calib.solve_weights("integrator", calib.calibrate(chip), tmp_path / "w.h5")
    calib.export(tmp_path / "w.h5", tmp_path / "w.npz")
    stored, dt = np.load(tmp_path / "w.npz"), chip.info.dt
    inputs, ideal = weights.system.reference(dt, 0)
    channels = 0
    terms = derivatives(inputs, len(stored["input_matrices"]), dt, False)
    for order, (matrix, term) in enumerate(zip(stored["input_matrices"], terms)):
        for _ in range(order):
            term = lowpass(term, float(stored["derivative_lowpass"]), dt)
        channels = channels + term @ matrix.T
    wait = round(float(stored["settling_time"]) / dt)
    chip.deploy(Weights(stored["decoders"], stored["mixing"]))
    spikes = chip.run(np.pad(channels, ((wait, 0), (0, 0))) + stored["steady_inputs"])
    assert weights.layout.used[spikes.neurons[spikes.steps > wait]].mean() > 0.99
    spikes = replace(spikes, steps=spikes.steps - wait)
    output = decode(spikes, stored["output_decoders"], len(inputs), dt)
    assert nrmse(lowpass(output + inputs @ stored["feedthrough"].T, 0.01, dt), ideal) < 0.15


class Interrupted(AnalogChip):
    """Its run is interrupted once its knobs are off their defaults. The driver hides that."""

    def set_knobs(self, settings):
        super().set_knobs(settings)
        self.is_at_defaults = all((settings[k.name] == k.default).all() for k in self.info.knobs)

    def run(self, inputs):
        if self.is_at_defaults:
            return super().run(inputs)
        raise RuntimeError("no compiled object yet") from KeyboardInterrupt()


@pytest.mark.parametrize("auto", [False, True])
def test_an_interrupted_trim_ends_at_once_and_sets_the_knobs_back(auto):
    chip = Interrupted(neurons=24, knobs=True, noise_seed=0)
    with pytest.raises(KeyboardInterrupt):
        calib.trim(chip, auto=auto)
    assert chip.is_at_defaults


SWALLOWING = """
import contextlib, signal
import numba
from numba.extending import overload
import calib.base.jit

def stub(): ...

@overload(stub)
def typed():
    with contextlib.suppress(BaseException):  # As a callback of ctypes does.
        signal.raise_signal(signal.SIGINT)
    return lambda: 1

signal.signal(signal.SIGINT, signal.default_int_handler)
numba.njit(lambda: stub())()
print("carried on")
"""


def test_ctrl_c_is_not_lost_while_numba_compiles():
    done = subprocess.run([sys.executable, "-c", SWALLOWING], capture_output=True, text=True)
    assert not done.stdout and done.stderr.endswith("KeyboardInterrupt\n")
    assert abs(done.returncode) in (signal.SIGINT, 1)
