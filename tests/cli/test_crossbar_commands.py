"""Every command on a crossbar's files."""

import csv
from pathlib import Path

import numpy as np
import pytest

import calib
from tests.once import calibrated
from tests.support import CROSSBAR, DAMPED_OSCILLATOR, LARGER_CROSSBAR


@pytest.fixture
def files(cli, crossbar, crossbar_weights):
    calib.save_board("b.h5", crossbar)
    calib.save_weights("w.h5", crossbar_weights)


def test_show_lists_each_receptor_with_its_neurons_in_order(cli, files):
    synapses = cli("show", "b.h5", "--json")["synapses"]
    expected = [(name, i) for name in ("excitatory", "inhibitory") for i in range(64)]
    assert [(synapse["receptor"], synapse["id"]) for synapse in synapses] == expected
    assert cli("show", "w.h5", "--json")["fan_in"] <= 48


def test_the_exported_list_is_what_the_chip_is_programmed_with(cli, files, crossbar_weights):
    cli("export", "w.h5", "--out", "w.csv")
    cli("export", "w.h5", "--out", "w.npz", "--full")
    matrix = np.zeros((2, 64, 80), int)
    with open("w.csv") as file:
        for row in csv.DictReader(file):
            line = row["source"].removeprefix("input:")
            source = int(line) + 64 * (line != row["source"])
            matrix[int(row["receptor"] == "inhibitory"), int(row["target"]), source] = row["weight"]
    assert (matrix == crossbar_weights.wiring.table.matrix(crossbar_weights.info)).all()
    assert (matrix == np.load("w.npz")["weights"]).all()
    cli("export", "b.h5", "--out", "b.csv")
    assert Path("b.csv").read_text().count("inhibitory") == 64


def test_deploy_in_a_process_of_its_own_gives_a_row_for_each_step_of_the_input(cli, files):
    Path("u.csv").write_text("time,u\n0,0\n0.1,4\n0.2,0\n0.4,0\n")
    deploy = ("deploy", "w.h5", "--device", CROSSBAR, "--input", "u.csv", "--force")
    cli(*deploy, "--output", "y.csv", "--timeout", 200)
    time, output = np.loadtxt("y.csv", delimiter=",", skiprows=1).T
    assert (time[0], len(time)) == (0, 4001)
    cli(*deploy, "--output", "here.csv")
    assert output.any() and Path("y.csv").read_text() == Path("here.csv").read_text()


@pytest.mark.slow
def test_refresh_and_interpolation(cli):
    spec = LARGER_CROSSBAR
    calib.save_board("b.h5", calibrated(spec))
    calib.solve_weights(DAMPED_OSCILLATOR, "b.h5", "w.h5")
    refresh = ("refresh", "w.h5", "--board", "b.h5", "--out", "n.h5", "--json")

    def score(weights, degrees):
        return calib.validate_system(weights, f"{spec},temperature={degrees}")[0].nrmse

    same = cli(*refresh, "--device", spec)
    assert same["decoders_kept"] and not same["drifted"]
    fresh = cli(*refresh, "--device", f"{spec},temperature=45")
    assert fresh["drifted"] and score("n.h5", 45) < score("w.h5", 45) / 2
    assert cli("show", "b.h5", "--against", 1, "--json")["comparison"]["shifts"]["tau"]["moved"]
    cli(*refresh, "--temperature", 40)
    assert score("n.h5", 40) < score("w.h5", 40) / 1.5
