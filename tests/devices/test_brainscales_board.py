"""The driver for the real BrainScaleS-2, on a stand-in for its API."""

import hashlib
import importlib
import json
import shlex
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import calib
from devices import Spikes, check_device, open_device

STAND_IN = Path(__file__).parent / "stand_in"
BOARD = "brainscales,target=board"
SILENCE = Spikes(np.zeros(0, int), np.zeros(0, int))


VENDORS = ("pynn_brainscales", "dlens_vx_v3", "pygrenade_vx", "calix")
OSCILLATOR = "oscillator,frequency=2,duration=1"


def write_nightly(place, folder, night):
    """Put calix's defaults where the stand-in looks for them, and return the file."""
    path = Path("site", place, "hxcube0fpga0chip0_1/stable", folder, "spiking_cocolist.pbin")
    path.parent.mkdir(parents=True, exist_ok=True)
    neurons = {"threshold": [125] * 512, "tau_syn": [[10e-6, 10e-6]] * 512}
    path.write_text(
        json.dumps(neurons | {"i_synin_gm": 500, "synapse_dac_bias": 600, "run": night})
    )
    return path


@pytest.fixture
def sim(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(STAND_IN)
    monkeypatch.setenv("STAND_IN_SITE", str(tmp_path / "site"))
    monkeypatch.delenv("LAB_IMAGE_NAME", raising=False)
    write_nightly("disk", "latest", "first")
    yield importlib.import_module("pynn_brainscales.brainscales2")
    for name in [name for name in sys.modules if name.partition(".")[0] in VENDORS]:
        del sys.modules[name]


def calix_runs():
    return importlib.import_module("calix").runs


def connections():
    return sys.modules["dlens_vx_v3"].connections


def test_without_the_vendors_library_it_names_via():
    with pytest.raises(calib.InputError, match="--via"):
        open_device(BOARD)


def test_it_says_that_it_is_untried_and_holds_one_connection_until_it_closes(sim):
    with pytest.warns(calib.CalibWarning, match="no board has run.*report"):
        chip = open_device(f"{BOARD},neurons=8")
    assert chip.info.board_id == "hxcube0fpga0chip0_1"
    for level in (5, 5, 9):
        chip.connect(level * np.eye(8, 40, 8, int) * [[[1]], [[0]]])
        chip.play(SILENCE, 100)
    assert sim.counts == {"setup": 2, "run": 3, "refused": 0}
    assert [x.is_open for x in connections()] == [False, False, True]  # Helper, calix, runs.
    chip.close()
    assert sim.state is None and not connections()[-1].is_open


@pytest.mark.parametrize("biases", ["good", "stock"])
def test_it_fires_as_the_emulator_does_at_the_same_options(sim, biases):
    rng = np.random.default_rng(0)
    weights = rng.integers(64, size=(2, 32, 64)) * (rng.random((2, 32, 64)) < [[[0.6]], [[0.1]]])
    weights[:, :, :32] //= 8
    inputs = Spikes(np.arange(0, 20000, 2), np.arange(10000) % 32)
    counts = []
    for spec in (BOARD, "brainscales,noise_seed=1" + ",strength=0.06" * (biases == "good")):
        chip = open_device(f"{spec},neurons=32,biases={biases}")
        chip.connect(weights)
        counts.append(np.bincount(chip.play(inputs, 20000).neurons, minlength=32))
        chip.close()
    assert counts[1].min() > 20 and counts[0] == pytest.approx(counts[1], rel=0.08, abs=25)
    assert len(calix_runs()) == (biases == "good")


def test_the_default_keeps_the_synapses_bias_that_the_vendor_uses(sim):
    chip, strengths = open_device(f"{BOARD},neurons=4"), []
    for code in (chip.info.knobs[-1].default, 0, 30, 70, 100):
        chip.set_knobs({"strength": np.array([code])})
        chip.get_configuration()
        run = calix_runs()[-1]
        assert run["synapse_dac_bias"] == 600 or run["i_synin_gm"] == 30
        strengths.append(run["i_synin_gm"] / 500 * run["synapse_dac_bias"] / 600)
    assert calix_runs()[0]["synapse_dac_bias"] == 600
    assert strengths == pytest.approx([0.06, *0.003 ** np.array([1, 0.7, 0.3, 0])], rel=0.04)


def test_a_finished_run_of_calix_is_told_and_never_repeated(sim, capsys):
    first = open_device(f"{BOARD},neurons=4").get_configuration()
    assert "calix is calibrating" in capsys.readouterr().err
    assert open_device(f"{BOARD},neurons=4").get_configuration() == first
    assert len(calix_runs()) == 1 and not capsys.readouterr().err
    assert open_device(f"{BOARD},neurons=4,tau=2e-5").get_configuration() != first


def test_calix_does_not_start_if_its_result_could_not_be_kept(sim):
    Path("file").touch()
    with pytest.raises(calib.InputError, match="calix_folder"):
        open_device(f"{BOARD},calix_folder=file/results").get_configuration()
    assert not calix_runs()


@pytest.mark.parametrize(
    ("image", "kernel", "expected"),
    [
        ("", "", "first"),
        ("EBRAINS Lab", "EBRAINS-experimental", "ebrains-experimental"),
        ("EBRAINS Lab", "EBRAINS-25.10", "ebrains-stable"),
    ],
)
def test_the_nightly_calibration_matches_the_kernel(sim, monkeypatch, image, kernel, expected):
    monkeypatch.setenv("LAB_IMAGE_NAME", image)
    monkeypatch.setenv("LAB_KERNEL_NAME", kernel)
    for folder in ("latest", "ebrains-experimental", "ebrains-stable"):
        write_nightly("server", folder, folder)
    assert json.loads(open_device(f"{BOARD},biases=stock").get_configuration())["run"] == expected


def test_a_named_calibration_is_used_or_refused_but_never_ignored(sim):
    path = write_nightly("lab", "own", "the lab's")
    chip = open_device(f"{BOARD},neurons=8,calibration={path}")
    chip.connect(np.zeros((2, 8, 40), int))
    chip.play(SILENCE, 10)
    assert sim.state.initial_config["run"] == "the lab's" and not chip.info.knobs
    chip.close()
    with pytest.raises(calib.InputError, match="leave out biases"):
        open_device(f"{BOARD},calibration={path},biases=good")
    Path("native.pkl").write_bytes(b"\x80\x04N.")
    with pytest.raises(calib.InputError, match=r"native.pkl.*_cocolist.pbin"):
        open_device(f"{BOARD},calibration=native.pkl")


def test_one_input_line_can_be_played_twice(sim):
    chip = open_device(f"{BOARD},neurons=4,inputs=1,biases=stock")
    chip.connect(np.eye(4, 5, 4, int) * [[[63]], [[0]]])
    train = Spikes(np.arange(0, 900, 3), np.zeros(300, int))
    assert [0 in chip.play(x, 1000).neurons for x in (SILENCE, train)] == [False, True]
    chip.close()


@pytest.mark.slow
def test_weights_run_only_under_the_configuration_that_they_were_calibrated_with(sim):
    spec = f"{BOARD},neurons=40"
    board = calib.calibrate(spec, "board.h5", effort=0.3)
    (kept,) = Path("calix-results").iterdir()
    data = kept.read_bytes()
    assert board.configuration.sha256 == hashlib.sha256(data).hexdigest()
    calib.solve_weights(OSCILLATOR, "board.h5", "weights.h5", force=True)
    calib.export("weights.h5", "w.npz", force=True)
    assert np.load("w.npz")["configuration"].tobytes() == data

    shutil.rmtree("calix-results")  # A later day, on a machine that has kept only our files.
    calib.validate_system("weights.h5", spec)
    assert not calib.check_drift(spec, "board.h5").drifted
    assert len(calix_runs()) == 1

    Path("same.pbin").write_bytes(data)
    Path("other.pbin").write_bytes(data.replace(b'"run": "', b'"run": "another '))
    calib.validate_system("weights.h5", f"{spec},calibration=same.pbin,tau=3e-5")
    runs = sim.counts["run"]
    for job in (
        lambda device: calib.validate_system("weights.h5", device),
        lambda device: calib.deploy("weights.h5", device, np.zeros(500), force=True),
        lambda device: calib.check_drift(device, "board.h5"),
        lambda device: calib.refresh("weights.h5", device, "board.h5"),
    ):
        with pytest.raises(calib.InputError, match=board.configuration.sha256[:12]):
            job(f"{spec},calibration=other.pbin,tau=3e-5")
    with h5py.File("weights.h5", "r+") as file:
        file["configuration/packed"][20] ^= 1
    with pytest.raises(calib.InputError, match="damaged"):
        calib.validate_system("weights.h5", spec)
    assert sim.counts["run"] == runs


@pytest.mark.slow
def test_a_board_that_refuses_networks_gets_fewer_rows_and_is_probed_once(sim, monkeypatch):
    monkeypatch.setenv("STAND_IN_ROWS", "90")
    with pytest.warns(calib.CalibWarning, match="No router.*Going on with at most"):
        done = calib.run(OSCILLATOR, f"{BOARD},neurons=64", methods=["identified"])
    fan_in = done.solution.wiring.fan_in()
    assert sim.counts["refused"] and fan_in <= 90
    assert done.calibration.network_check is not None and done.results[0].nrmse < 0.5
    assert done.calibration.chip_time < 0.24  # That of one calibration, at twice the effort.

    # The board file has the rows that were found. A board that takes fewer yet is solved for anew.
    monkeypatch.setenv("STAND_IN_ROWS", str(fan_in - 1))
    with pytest.raises(calib.DeviceError, match="Solve them again with --device"):
        calib.validate_system(done.solution, f"{BOARD},neurons=64")
    weights = calib.solve_weights(
        OSCILLATOR, done.files["board"], method="identified", device=f"{BOARD},neurons=64"
    )
    assert weights.wiring.fan_in() < fan_in


@pytest.mark.slow
def test_trim_auto_runs_calix_no_more_often_than_it_first_said(sim):
    with pytest.warns(calib.CalibWarning, match="at most 6 new settings"):
        board = calib.trim(f"{BOARD},neurons=48,biases=stock", "board.h5", auto=True)
    assert 3 < len(calix_runs()) <= 6 and not sim.counts["refused"]
    before, after = board.operating_point.errors.max(1)
    assert after < 0.5 * before
    kept = [path.read_bytes() for path in Path("calix-results").iterdir()]
    assert calib.load_board("board.h5").configuration.data in kept


def test_it_meets_the_contract(sim):
    assert [f for f in check_device(f"{BOARD},neurons=32") if not f.passed] == []


def test_options_of_the_emulator_are_refused(sim):
    with pytest.raises(calib.InputError, match="mismatch is an option of the emulator"):
        open_device(f"{BOARD},mismatch=0")


def test_it_opens_and_runs_calix_in_python_3_8(old_python, sim):
    via = f"env PYTHONPATH={shlex.quote(str(STAND_IN))} {old_python}"
    with pytest.warns(calib.CalibWarning, match="no board has run"):
        chip = open_device(f"{BOARD},neurons=8", via=via)
    chip.set_knobs({"strength": np.array([30])})
    chip.connect(np.ones((2, 8, 40), int))
    assert json.loads(chip.get_configuration())["i_synin_gm"] == 30
    assert chip.usage() == {"weight_unit": 1}
    chip.close()


@pytest.mark.slow
def test_a_whole_run_passes_in_another_python_and_its_export_loads(cli, sim):
    via = shlex.join(["env", f"PYTHONPATH={STAND_IN}", sys.executable])
    device = ("--device", f"{BOARD},neurons=40", "--via", via)
    reply = cli(
        "run", "oscillator,frequency=2,duration=1", *device, "--method", "refined", "--json"
    )
    assert (
        reply["results"][0]["nrmse"] < 0.35 and reply["total_calls"] < 40
    )  # So few neurons scatter.
    assert reply["total_chip_time"] - reply["chip_time"] > 0.02  # It is nearly free.

    cli("export", "calib-out/weights.h5", "--out", "w.npz", "--pynn", "--full")
    exported = np.load("w.npz")
    sim.setup(
        initial_config=sim.helper.chip_from_portable_binary(exported["configuration"].tobytes())
    )
    neurons = sim.Population(40, sim.cells.HXNeuron())
    matrix = exported["pynn.inhibitory.neurons"]
    connector, synapse = sim.ArrayConnector(matrix != 0), sim.synapses.StaticSynapse(weight=-1.0)
    projection = sim.Projection(neurons, neurons, connector, synapse, receptor_type="inhibitory")
    projection.set(weight=matrix)
    assert (exported["weights"][1, :, :40] == projection.levels.T).all()
