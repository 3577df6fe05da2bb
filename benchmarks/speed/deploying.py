"""What the check of a run adds to `deploy`."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import calib
from benchmarks.harness import Row, figure, ratio, timings
from benchmarks.yardstick.jobs import Job
from calib.probe.session import Session
from calib.store.csv_file import write_outputs
from devices import open_device


def cost_of_check(spec: str) -> Iterator[Row]:
    """Yield the figures of one chip."""
    device = open_device(spec)
    model, _ = Job("Nengo oscillator", hertz=2, duration=2, smoothing=0.02, decay=0).load()
    with tempfile.TemporaryDirectory() as folder:
        calib.solve_weights(model, calib.calibrate(device), Path(folder, "checked.h5"))
        checked = calib.load_weights(Path(folder, "checked.h5"))
        plain, inputs = replace(checked, modelled=None), checked.task_inputs
        calib.save_weights(Path(folder, "plain.h5"), plain)
        sessions = Session(device), Session(device)
        for weights, session in zip((checked, plain), sessions):
            calib.deploy(weights, session)
        spent = sessions[0].chip_time / sessions[1].chip_time
        yield figure(f"`deploy` on `{spec}`: chip time with its check / without", spent, most=1)

        write_outputs(Path(folder, "u.csv"), checked.info.dt * np.arange(len(inputs)), inputs)
        line = [sys.executable, "-m", "calib", "deploy", "--device", spec, "--input", "u.csv"]
        run = partial(subprocess.run, cwd=folder, capture_output=True, check=True)
        commands = (partial(run, [*line, name]) for name in ("checked.h5", "plain.h5"))
        name = f"`deploy` on `{spec}`, time with its check / without"
        yield ratio(f"{name}: the command, own inputs", *timings(*commands, repeats=3), most=1.5)
    for what, given in (("the task", None), ("own inputs", inputs)):
        calls = (partial(calib.deploy, weights, device, given) for weights in (checked, plain))
        yield ratio(f"{name}: the call, {what}", *timings(*calls), most=1.5)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for spec in ("analog", "crossbar"):
        yield from cost_of_check(spec)
