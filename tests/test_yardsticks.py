"""What the tests and the figures are measured with."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import calib
from benchmarks.accuracy import HOLD
from benchmarks.crossbar import TASKS
from benchmarks.held_out import held_out_error, held_out_inputs


def test_a_seed_shift_gives_another_chip_and_the_same_one_each_time():
    code = "import devices; print(devices.open_device('analog,neurons=4').truth.synapses.tau1)"
    root = Path(__file__).parents[1]

    def chip_under(shift):
        paths = os.pathsep.join([str(root / "tests" / "seeds"), str(root)])
        env = os.environ | {"PYTHONPATH": paths, "SEED_SHIFT": shift}
        return subprocess.check_output([sys.executable, "-c", code], env=env)

    assert chip_under("0") != chip_under("1") == chip_under("1")


@pytest.mark.parametrize("system", ["integrator", "oscillator", "delay", HOLD, *TASKS.values()])
def test_held_out_inputs_differ_from_the_task_and_keep_the_state_in_range(system):
    system, dt = calib.load_system(system), 1e-3
    task = system.task.sample(dt)
    smaller, one_sided, tones = held_out_inputs(system, dt)
    assert np.abs(smaller).max() < 0.5 * np.abs(task).max()
    assert one_sided.max() <= 0 and tones.min() < 0 < tones.max()
    for inputs in (smaller, one_sided, tones):
        assert 0.2 < system.peak_radius(system.trajectory(inputs, dt)) < 1


def test_an_offset_counts_the_same_in_every_held_out_run(calibration, monkeypatch):
    weights = calib.solve_weights("integrator", calibration, method="nominal")
    system, dt = weights.system, weights.info.dt
    monkeypatch.setattr(
        calib, "deploy", lambda _, __, inputs, force: system.simulate(inputs, dt) + 0.1
    )
    ideal = system.simulate(system.task.sample(dt), dt)
    perfect = calib.Result(system.name, "nominal", 0.0, np.arange(len(ideal)), ideal, ideal)
    # The task's ideal is a sine of amplitude 0.8, and the task is one run of four.
    expected = 3 / 4 * 0.1 / (0.8 / np.sqrt(2))
    assert held_out_error(weights, None, perfect) == pytest.approx(expected, rel=0.02)
