import csv
import runpy
from pathlib import Path

import numpy as np
import pytest

import calib
from calib.probe.driver import open_loop
from calib.refine.playback import decode
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from devices import Weights, open_device
from tests.support import PlainChip, step_table, write_table


@pytest.mark.slow
def test_exported_weights_from_the_bench_match_a_calibration_by_driver(cli):
    chip = open_device(
        runpy.run_path(str(Path(__file__).parents[2] / "examples/bench_route.py"))["CHIP"]
    )
    exported, system, dt = np.load("weights.npz"), calib.load_system("integrator"), 1e-4
    order = np.argsort([int(name.removeprefix("synapse_")) for name in exported["ids"]])
    u = system.task.sample(dt)
    ideal, term, channels = lowpass(system.simulate(u, dt), 0.01, dt), u, 0
    for matrix in exported["input_matrices"]:
        channels, term = channels + term @ matrix.T, np.diff(term, axis=0, prepend=0) / dt
    by_driver = calib.solve_weights(system, calib.calibrate(chip), method="paper")
    reference = np.mean([calib.validate_system(by_driver, chip)[0].nrmse for _ in range(20)])
    chip.deploy(Weights(exported["decoders"][:, order], exported["mixing"][order]))
    outputs = [
        decode(chip.run(channels), exported["output_decoders"][:, order], len(u), dt)
        for _ in range(20)
    ]
    assert np.mean([nrmse(lowpass(y, 0.01, dt), ideal) for y in outputs]) < 1.2 * reference
    # The weights file itself finds its neurons on the device by their ids.
    assert calib.validate_system(calib.load_weights("weights.h5"), chip)[0].nrmse < 2 * reference


def tuning_table(path, ids, rates):
    drives = np.linspace(-1, 1, 41)
    return write_table(
        Path(path), np.column_stack([drives, rates(drives[:, None])]), ",".join(["drive", *ids])
    )


@pytest.mark.slow
def test_ids_with_gaps_survive_to_every_export(cli):
    ids, table = ["907", "12", "=cmd", "40", "3", "77", "8"], step_table()
    taus = np.linspace(2e-3, 3e-3, len(ids))
    columns = np.column_stack([table[:, :2], *(step_table(tau)[:, 2] for tau in taus)])
    write_table(Path("r.csv"), columns, ",".join(["time", "input", *ids]))
    cli("fit", "r.csv", "--board", "b.h5")
    assert "--tuning" in cli("solve", "integrator", "--board", "b.h5", "--out", "w.h5", code=2)
    tuning_table("t.csv", ids[-2::-1], lambda x: np.maximum(200 * (x + np.linspace(0, 1, 6)), 0))
    assert "no tuning curve" in cli(
        "fit", "r.csv", "--board", "b.h5", "--tuning", "t.csv", "--plot", "p.png"
    )
    cli(
        "solve", "integrator", "--board", "b.h5", "--out", "w.h5", "--force"
    )  # Six neurons are few.
    for source, flags in (("b.h5", ()), ("w.h5", ()), ("w.h5", ("--full", "--bits", 6))):
        for name in ("x.csv", "x.npz"):
            cli("export", source, "--out", name, "--force", *flags)
        rows = list(csv.DictReader(Path("x.csv").read_text().splitlines()))
        assert [row["id"] for row in rows] == [name.replace("=", "'=") for name in ids]
        assert list(np.load("x.npz")["ids"]) == ids
        if source == "b.h5":
            assert [float(row["time_constant_0"]) for row in rows] == pytest.approx(taus, rel=0.01)
            assert rows[-1]["status"] == "untuned"
    exact, full = calib.load_weights("w.h5").weights, np.load("x.npz")
    levels = full["weights"] / full["weights_step"]
    assert levels == pytest.approx(levels.round()) and np.abs(levels).max() == pytest.approx(31)
    assert np.abs(full["weights"] - exact.mixing @ exact.decoders).max() <= full["weights_step"] / 2
    assert float(rows[1]["from_907"]) == pytest.approx(full["weights"][1, 0])
    assert Path("p.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["prbs", "multisine", "step", "impulse"])
def test_a_stimulus_file_stands_in_for_an_input_that_was_not_recorded(cli, kind):
    cli("stimulus", "--tau", 0.002, "--kind", kind, "--amplitude", 0.5, "--offset", 1)
    times, levels = np.loadtxt("stimulus.csv", delimiter=",", skiprows=1).T
    response = lowpass(levels[:, None] - 1, 0.003, times[1])[:-1, 0]
    write_table(Path("r.csv"), np.column_stack([times[1:], response])[::3], "t,out")
    (found,) = cli("fit", "r.csv", "--stimulus", "stimulus.csv", "--json")["synapses"]
    assert (found["status"], found["time_constants"]) == ("ok", pytest.approx([0.003], rel=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_spike_lists_give_time_constants(cli, curved):
    chip = PlainChip(neurons=32)
    chip.threshold[:] = -1
    if curved:
        chip.rates = lambda current: 250 * np.sqrt(np.maximum(current + 0.1, 0))
    chip.deploy(open_loop(np.ones(32)))
    spikes = chip.run(0.9 * (np.arange(900) >= 300)[:, None])
    ids = np.random.default_rng(0).permutation(300)[:32]
    write_table(
        Path("s.csv"), np.column_stack([ids[spikes.neurons], spikes.steps + 1]), "neuron,time (ms)"
    )
    tuning_table("t.csv", map(str, ids), lambda x: chip.rates(x * chip.gain))
    assert "--step-at" in cli("fit", "s.csv", code=2)
    found = cli("fit", "s.csv", "--step-at", 0.3, *["--tuning", "t.csv"] * curved, "--json")[
        "synapses"
    ]
    assert [s["id"] for s in found] == sorted(ids) and sum(s["status"] == "ok" for s in found) >= 20
    lags = np.array([s["coefficients"][1] / s["coefficients"][0] for s in found])
    assert np.median(np.abs(lags / chip.tau[np.argsort(ids)] - 1)) < 0.07
