"""Describe what the manual shows, so that later code can be compared with a release.

``python -m tests.release.surface FILE.json`` records the code that is checked out.
"""

import importlib
import inspect
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import typer
from typer.testing import CliRunner

import calib
import devices
from calib.cli import app
from devices.lookup import catalogue
from tests.support import step_table, write_table

# What the manual names outside the two top-level packages.
NAMED_IN_THE_MANUAL = (
    "calib.HeterogeneousSynapse",
    "calib.LinearSystem.from_transfer_function",
    "calib.LinearSystem.simulate",
    "calib.NonlinearSystem.simulate",
    "calib.SynapseModel.band",
    "calib.SynapseModel.coefficients",
    "calib.SynapseModel.response",
    "calib.Synapses.counts",
    "calib.Tuning.at",
    "calib.solve.design.Design",
    "calib.theory.lambert.DelayedLowpass",
    "calib.theory.lambert.delay_series",
    "calib.theory.lambert.map_delay",
    "calib.theory.lambert.map_system",
    "calib.theory.mapping.derivative_matrices",
    "calib.theory.mapping.map_linear",
    "calib.theory.nonlinear.differences",
    "calib.theory.nonlinear.look_ahead",
    "calib.theory.nonlinear.numeric_derivatives",
    "calib.theory.nonlinear.symbolic_derivatives",
    "calib.theory.synapse.SynapseModel",
    "calib.theory.synapse.lowpass_coefficients",
    "devices.Crossbar.close",
    "devices.Crossbar.connect",
    "devices.Crossbar.play",
    "devices.Device.close",
    "devices.Device.deploy",
    "devices.Device.run",
    "devices.Device.trace",
    "devices.analog.AnalogChip",
    "devices.pynn.PyNNChip",
    "devices.pynn.PyNNChip.cell_type",
    "devices.pynn.PyNNChip.initialize",
    "devices.pynn.PyNNChip.knobs",
    "devices.pynn.PyNNChip.setup_options",
    "devices.pynn.PyNNChip.synapse_type",
    "devices.pynn.PyNNChip.weight_unit",
)

# The manual shows these classes' attributes or options, and no call of their constructors.
NOT_CONSTRUCTED = (
    *("calib.Calibration", "calib.DriftResult", "calib.FitResult", "calib.MappedSystem"),
    *("calib.RefreshResult", "calib.Result", "calib.RunResult", "calib.Solution"),
    *("calib.SuiteCase", "calib.Synapses", "calib.System", "calib.Tuning"),
    *("calib.solve.design.Design", "devices.analog.AnalogChip", "devices.pynn.PyNNChip"),
)

CHIP = "analog,neurons=64,noise_seed=0"
WITH_KNOBS = "analog,neurons=16,knobs=true,noise_seed=0"
CROSSBAR = "crossbar,neurons=32,inputs=16,noise_seed=0"
MODEL = """
import nengo
with nengo.Network() as model:
    pool = nengo.Ensemble(50, 1)
    nengo.Connection(nengo.Node(0.4), pool)
    nengo.Probe(pool, synapse=0.02)
"""
SUITE = f'devices = ["{CHIP}"]\nsystems = ["integrator"]\nmethods = ["nominal"]\n'
# Run in this order in one folder, these show every kind of reply.
COMMAND_LINES = (
    f"calibrate --device {CHIP} --board board.h5",
    f"solve integrator --board board.h5 --out weights.h5 --device {CHIP} --budget 4",
    f"deploy weights.h5 --device {CHIP} --output y.csv",
    f"validate weights.h5 --device {CHIP}",
    f"validate lorenz,duration=0.5 --device {CHIP} --board board.h5 --method nominal",
    "validate suite.toml",
    f"drift --device {CHIP} --board board.h5 --weights weights.h5",
    f"refresh weights.h5 --device {CHIP},temperature=40 --board board.h5 --out warm.h5",
    "show board.h5 --against 1",
    "show weights.h5",
    "show missing.h5",
    "report weights.h5 --out report.html",
    "export weights.h5 --out weights.csv",
    f"run --device {CHIP} --method nominal",
    "map oscillator --lowpass 0.1",
    "map delay --lowpass 0.01 --axonal-delay 0.01",
    "map van-der-pol --lowpass 0.03",
    "stimulus",
    "fit step.csv",
    "devices",
    f"check-device {CHIP}",
    "solve model.py --board board.h5 --out model.h5 --max-nrmse 1",
    f"trim --device {WITH_KNOBS} --board trimmed.h5",
    f"calibrate --device {CROSSBAR} --board crossbar.h5 --effort 0.3",
    "show crossbar.h5",
    "solve integrator,frequency=1 --board crossbar.h5 --out wiring.h5 --force",
    f"deploy wiring.h5 --device {CROSSBAR}",
    f"drift --device {CROSSBAR} --board crossbar.h5 --weights wiring.h5",
    "export wiring.h5 --out wiring.npz --pynn",
)


def find(dotted_name):
    """Return the object with this name, importing modules on the way."""
    package, *parts = dotted_name.split(".")
    found = importlib.import_module(package)
    for part in parts:
        if not hasattr(found, part):
            importlib.import_module(f"{found.__name__}.{part}")
        found = getattr(found, part)
    return found


def arguments(function):
    """Return the names of the positional, the keyword-only and the required arguments."""
    if inspect.isclass(function) and issubclass(function, BaseException):
        return {"positional": [], "keyword": [], "required": []}
    named = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    return {
        "positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "keyword": [p.name for p in named if p.kind == p.KEYWORD_ONLY],
        "required": [p.name for p in named if p.default is p.empty],
    }


def signatures():
    """Return the arguments of every public function and class."""
    names = [
        f"{package.__name__}.{name}" for package in (calib, devices) for name in package.__all__
    ]
    return {name: arguments(find(name)) for name in (*names, *NAMED_IN_THE_MANUAL)}


def flags():
    """Return each command's flags, and how many of its parameters are required."""
    root = typer.main.get_command(app)
    return {
        name: {
            "flags": [
                flag
                for parameter in command.params
                for flag in (*parameter.opts, *parameter.secondary_opts)
                if flag.startswith("-")
            ],
            "required": sum(parameter.required for parameter in command.params),
        }
        for name, command in {"": root, **root.commands}.items()
    }


def device_options():
    """Return the options of each built-in device."""
    return {entry["name"]: list(entry["options"]) for entry in catalogue()}


def key_paths(value, prefix=""):
    """Return every key in a JSON value, with nested ones written as "outer.inner"."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    paths = {prefix + key for key in value}
    for key, item in value.items():
        # These keys depend on the chip, or are pinned with the devices.
        if key not in ("counts", "options"):
            paths |= key_paths(item, f"{prefix}{key}.")
    return paths


def json_keys():
    """Run the commands in the current folder, and return the keys of each reply."""
    Path("suite.toml").write_text(SUITE)
    Path("model.py").write_text(MODEL)
    write_table(Path("step.csv"), step_table())
    keys = {}
    for line in COMMAND_LINES:
        reply = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False)
        keys[line] = sorted(key_paths(json.loads(reply.stdout)))
    return keys


def returned_objects():
    """Return one of each kind of object that the API hands out. Call it after `json_keys`."""
    board = calib.load_board("board.h5")
    outcome = calib.run(device=CHIP, methods=["nominal"])
    mapped = calib.map_system("oscillator", [1, 0.1])
    return {
        "run": outcome,
        "Calibration": board,
        "Synapses": board.synapses,
        "Tuning": board.tuning,
        "DeviceInfo": board.info,
        "Solution": outcome.solution,
        "Weights": outcome.solution.weights,
        "Spikes": devices.Spikes(np.zeros(0, int), np.zeros(0, int)),
        "Result": outcome.results[0],
        "validate_suite": calib.validate_suite("suite.toml")[0],
        "check_drift": calib.check_drift(CHIP, board),
        "refresh": calib.refresh("weights.h5", None, "board.h5"),
        "fit": calib.fit("step.csv"),
        "load_system": calib.load_system("integrator"),
        "map_system": mapped,
        "mapping": mapped.mapping,
        "check_device": devices.check_device(CHIP)[0],
        "CrossbarInfo": devices.open_device(CROSSBAR).info,
        "Receptor": devices.open_device(CROSSBAR).info.receptors[0],
        "Knob": devices.open_device(WITH_KNOBS).info.knobs[0],
        "AnalogChip": devices.open_device(CHIP),
        "twin": calib.twin("board.h5", "warm.h5"),
    }


def as_the_manual_shows(sections, manual):
    """Return a surface without the constructors and the JSON keys that `manual` does not show."""
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    name_alone = {"positional": [], "keyword": [], "required": None}
    return sections | {
        "signatures": {
            name: name_alone if name in NOT_CONSTRUCTED else signature
            for name, signature in sections["signatures"].items()
        },
        "json": {
            line: [path for path in paths if words.issuperset(path.split("."))]
            for line, paths in sections["json"].items()
        },
    }


def write(path, sections):
    """Write a surface, with one line for each entry."""
    blocks = []
    for title, entries in sections.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        blocks.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def record(path):
    """Write the surface of the code that is checked out."""
    from calib.systems.builtin import BUILT_IN

    path = Path(path).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sections = {
            "signatures": signatures(),
            "commands": flags(),
            "devices": device_options(),
            "systems": {name: arguments(factory) for name, factory in BUILT_IN.items()},
            "json": json_keys(),
        }
    pages = Path(__file__).parents[2].glob("docs/*.md")
    write(path, as_the_manual_shows(sections, "".join(x.read_text("utf-8") for x in pages)))


if __name__ == "__main__":
    record(sys.argv[1])
