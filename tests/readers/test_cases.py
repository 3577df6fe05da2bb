"""Files in the layouts of real tools, each with the result that it must give."""

import shlex

import pytest

import calib
from tests.support import CASES

STIMULUS = "--stimulus stimulus.csv"
THREE = [5, 10, 20]


@pytest.fixture
def fit(cli):
    def run(command, code=0):
        folder = CASES / "bench"
        words = [folder / w if (folder / w).exists() else w for w in shlex.split(command)]
        return cli("fit", *words, "--json", code=code)

    return run


@pytest.mark.parametrize(
    ("command", "milliseconds", "ids"),
    [
        ("spice_sine.txt --input 2", [2], None),
        ("spice_multisine.txt", [2], None),
        ("even_sine.csv", [2], None),
        ("cadence_xy.csv --step-at 0", THREE, [f"/Isyn (mcparamset={i})" for i in (1, 2, 3)]),
        ("cadence_xy.vcsv --step-at 0", THREE, [f"Isyn (run={i})" for i in (1, 2, 3)]),
        ("spice_names_d.txt", [5, 20], ["V(mv)", "V(na)"]),
        (f"events_cores.csv {STIMULUS} --time-unit us --spikes", [20, 40], ["0/5", "1/5"]),
        (f"events_cores.csv {STIMULUS} --time-unit us", [20, 40], ["0/5", "1/5"]),
        ("ltspice_steps.txt", THREE, [f"V(out) (C={i}n, run={i})" for i in (1, 2, 3)]),
        ("nest_multimeter.dat --step-at 0.01", THREE, [1, 2, 3]),
        ("nest_multimeter.dat --step-at 0.01 --output 2", [10], [2]),
        ("ngspice_wrdata.data", [0.01], None),
        ("signed_impulses.csv --impulses-at 0.01,0.035:-1,0.06,0.075", [[4, 2]], None),
        ("square_unrecorded.csv --step-at 0.01 --period 0.04", [3], None),
        ("square_unrecorded.csv --steps-at 0.01,0.03,0.05 --window 0,0.069", [3], None),
        ("neo_struct.mat --impulses-at 0.01 --window 0,0.034", [[4, 2]], None),
        ("spice_ascii.raw", [10], None),
        ("bode.csv", [2], None),
        ("bode_ltspice.txt", [2], None),
        (f"spikes_named.csv {STIMULUS}", [20, 40], ["n3", "n7"]),
        (f"brian.csv {STIMULUS}", [20, 40], [3, 7]),
        (f"nest_spikes.gdf {STIMULUS} --spikes", [20, 40], [3, 7]),
        ("matlab_v73.mat --step-at 0", [20, 30, 40], ["n7", "n8", "n9"]),
    ],
)
def test_each_file_gives_its_time_constants(fit, command, milliseconds, ids):
    synapses = fit(command)["synapses"]
    assert [synapse["status"] for synapse in synapses] == ["ok"] * len(milliseconds)
    for synapse, expected in zip(synapses, milliseconds):
        expected = expected if isinstance(expected, list) else [expected]
        assert [1e3 * tau for tau in synapse["time_constants"]] == pytest.approx(expected, rel=0.02)
        if command.startswith(("spice", "bode", "even_")):
            assert synapse["gain"] == pytest.approx(1, rel=0.002)
    assert ids is None or [synapse["id"] for synapse in synapses] == ids


@pytest.mark.parametrize(
    ("command", "hint"),
    [
        ("signed_impulses.csv --impulses-at 0.01,0.06,0.075", "0.035"),
        ("square_unrecorded.csv --step-at 0.01", "--window 0,0.029"),
        (f"nest_spikes.gdf {STIMULUS}", "in ms"),
        (f"nest_spikes.gdf {STIMULUS} --time-unit s", "outlasts the stimulus about 1000-fold"),
    ],
)
def test_a_doubtful_file_comes_with_its_likely_cause(fit, command, hint):
    assert hint in " ".join(fit(command)["warnings"])


def test_nodes_keep_their_names_and_a_replaced_fit_is_announced(fit):
    fit("spice_names_a.txt --board B.h5")
    assert not fit("spice_names_b.txt --board B.h5")["warnings"]
    synapses = calib.load_board("B.h5").synapses
    assert list(synapses.ids) == ["V(syn1)", "I(R1)", "V(syn2)", "I(R2)"]
    assert synapses.lag == pytest.approx([5e-3, 5e-3, 20e-3, 20e-3], rel=1e-3)
    assert "V(syn2), I(R2)" in fit("spice_names_b.txt --board B.h5")["warnings"][0]
    assert len(calib.load_board("B.h5").synapses) == 4


@pytest.mark.parametrize(
    ("command", "top_rates"),
    [
        ("spice_names_c.txt --tuning spice_names_tuning.csv", [450, 100]),
        ("scope.csv --tuning tuning_long_names.csv", [300, 180]),
        ("scope.csv --tuning tuning_upper.csv", [300, 180]),
    ],
)
def test_each_synapse_gets_its_own_tuning_curve(fit, command, top_rates):
    assert not fit(f"{command} --board B.h5")["warnings"]
    board = calib.load_board("B.h5")
    assert board.synapses.ok.all()
    assert board.tuning.rates[:, -1] == pytest.approx(top_rates)


def test_a_spreadsheets_error_in_a_tuning_table_is_named(fit):
    reply = fit("scope.csv --tuning tuning_error_cell.csv --board B.h5", code=2)
    assert 'line 2: "#DIV/0!"' in reply["error"]
