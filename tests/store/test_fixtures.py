"""Files of each format version, which every later one must open whole. Never write them anew."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import calib
from calib.identify.crossbar.findings import findings
from calib.model.model_time import calibration_at
from calib.validate.expected_error import ErrorEstimate

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "v1"
NOISE = f"noise_seed={os.environ.get('SEED_SHIFT') or 0}"
CHIP = f"analog,neurons=48,seed=2,{NOISE}"
CHIP_2 = f"analog,neurons=128,seed=2,{NOISE}"
CROSSBAR = f"crossbar,neurons=64,knobs=true,seed=2,{NOISE}"


@pytest.fixture(autouse=True)
def the_chips_that_the_files_are_of(monkeypatch):
    """Keep the chips' own seeds as they are. ``SEED_SHIFT`` would draw other chips."""
    monkeypatch.delenv("SEED_SHIFT", raising=False)


def contents(path):
    found = {}
    with h5py.File(path) as file:

        def note(name, item):
            found.update({f"{name}@{key}": value for key, value in item.attrs.items()})
            if isinstance(item, h5py.Dataset):
                found[name] = item[()]

        note("", file)
        file.visititems(note)
    del found["@format_version"]
    return found


def assert_within(old, new):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_within(value, new[key])
    else:
        assert old == new


def assert_nothing_lost(old, new):
    saved, stored = contents(new), contents(old)
    if {"wiring/weights", "weights/mixing"} <= stored.keys():  # Before format 4, they stood unused.
        assert stored.pop("weights/decoders").size == stored.pop("weights/mixing").size == 0
        assert stored.pop("@uses_dynamics") == (saved["@method"] != b"paper")
    for name, value in stored.items():
        if name == "@system":
            assert_within(json.loads(value), json.loads(saved[name]))
        elif name == "@verdict" and old == FIXTURES / "v3/wiring.h5":
            assert saved[name] == b"caution"  # It is neither scored nor from a checked model.
        elif np.asarray(value).dtype.kind in "fc":
            np.testing.assert_allclose(saved[name], value, rtol=1e-9, atol=1e-18, err_msg=name)
        else:
            np.testing.assert_array_equal(saved[name], value, name)


@pytest.mark.parametrize(
    "name",
    [
        *("v1/board", "v1/bench", "v2/board", "v2/bench", "v2/crossbar"),
        *("v3/board", "v3/crossbar", "v3/brainscales", "v3/dynapse"),
        *("v4/board", "v4/bench", "v4/dynapse"),
    ],
)
def test_a_board_opens_whole(tmp_path, name):
    old = FIXTURES / f"{name}.h5"
    for past in calib.load_history(old):
        calib.save_board(tmp_path / "new.h5", calib.load_board(old, past.id))
    assert_nothing_lost(old, tmp_path / "new.h5")


@pytest.mark.parametrize(
    ("name", "chip", "level", "expected"),
    [
        ("v2/weights", CHIP_2, 1, 0.4),
        ("v2/nengo", CHIP_2, 0.7, 0.49),
        ("v2/wiring", CROSSBAR, 1, 0.4),
        ("v3/weights", CHIP_2, 1, 0.4),
        ("v3/wiring", CROSSBAR, 1, 0.4),
        ("v4/nengo", CHIP_2, 0.7, 0.49),
        ("v4/interpolated", f"{CHIP_2},temperature=30", 1, 0.4),
    ],
)
def test_weights_from_version_2_on_open_whole_and_run(tmp_path, name, chip, level, expected):
    """Integrals, and a square."""
    old = FIXTURES / f"{name}.h5"
    calib.save_weights(tmp_path / "new.h5", calib.load_weights(old))
    assert_nothing_lost(old, tmp_path / "new.h5")
    output = calib.deploy(old, chip, np.full(5000, level))
    assert output[3000:].mean() == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_a_trimmed_crossbars_files_work_in_every_command(cli):
    shutil.copytree(FIXTURES / "v2", ".", dirs_exist_ok=True)
    assert "tau inhibitory" in cli("show", "crossbar.h5")
    cli("export", "crossbar.h5", "--out", "b.csv")
    assert "knob_gain_excitatory" in Path("b.csv").read_text()
    cli("report", "crossbar.h5", "wiring.h5", "--out", "r.html")
    assert "<h3>Trim</h3>" in Path("r.html").read_text()
    assert not cli("drift", "--device", CROSSBAR, "--board", "crossbar.h5", "--json")["drifted"]


@pytest.mark.parametrize("name", ["weights.h5", "expressions.h5", "nengo.h5"])
def test_weights_open_whole_and_run(tmp_path, name):
    weights = calib.load_weights(FOLDER / name)
    calib.save_weights(tmp_path / name, weights)
    assert_nothing_lost(FOLDER / name, tmp_path / name)
    # An integral, the root of x + x^3 = 0.625, and a square.
    level, expected = {
        "weights.h5": (2, 0.5),
        "expressions.h5": (0.625, 0.5),
        "nengo.h5": (0.7, 0.49),
    }[name]
    assert calib.deploy(weights, CHIP, np.full(3000, level))[2000:].mean() == pytest.approx(
        expected, abs=0.1
    )


def test_old_files_can_be_used_and_added_to(cli):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    assert cli("show", "bench.h5", "--json")["synapses"][0]["time_constants"] == pytest.approx(
        [2.2e-3], rel=0.01
    )
    cli("refresh", "weights.h5", "--device", CHIP, "--board", "board.h5", "--out", "new.h5")
    assert len(cli("show", "board.h5", "--json")["calibrations"]) == 3
    cli("report", "board.h5", "bench.h5", "weights.h5", "--out", "report.html")


def test_stored_responses_in_time_keep_their_meaning():
    board = FIXTURES / "v2" / "board.h5"
    errors = [
        calib.validate_system(calib.solve_weights("oscillator", board, method=method), CHIP_2)[
            0
        ].nrmse
        for method in ("identified", "paper")
    ]
    assert errors[0] < 0.6 * errors[1]


def test_old_refined_weights_keep_their_static_decoders_on_a_newer_calibration(tmp_path):
    shutil.copy(FOLDER / "board.h5", tmp_path)
    calib.calibrate(CHIP, tmp_path / "board.h5")
    renewed = calib.refresh(FOLDER / "weights.h5", None, tmp_path / "board.h5").solution
    assert renewed.method == "refined" and not renewed.uses_dynamics
    assert calib.validate_system(renewed, CHIP)[0].nrmse < 0.15


def test_version_2s_compression_is_read_as_what_its_model_misses(tmp_path):
    old = shutil.copy(FIXTURES / "v2/crossbar.h5", tmp_path / "old.h5")
    with h5py.File(old, "r+") as file:
        for group in file["calibrations"].values():
            group.attrs["compression"] = 0.2
    board, linear = calib.load_board(old), calib.load_board(FIXTURES / "v2/crossbar.h5")
    assert board.compression == board.network_check.loop_error == 0.2
    assert linear.network_check is None
    weights = calib.load_weights(FIXTURES / "v2/wiring.h5")
    with_it, without = (ErrorEstimate(weights, x).expected()[0] for x in (board, linear))
    assert with_it > 2 * without


def test_version_3_keeps_the_memory_and_the_scatter_that_were_measured():
    memory_taus = calib.load_board(FIXTURES / "v3" / "board.h5").tuning.dynamics.memory_taus
    assert memory_taus != calib.load_board(FIXTURES / "v2" / "board.h5").tuning.dynamics.memory_taus
    assert 0.03 < calib.load_board(FIXTURES / "v3" / "crossbar.h5").connection_scatter < 0.08


@pytest.mark.parametrize(
    ("name", "terms"), [("brainscales", {"worth"}), ("dynapse", {"slots", "adaptation"})]
)
def test_version_3_keeps_a_crossbars_further_terms_and_its_weights(tmp_path, name, terms):
    board, old = calib.load_board(FIXTURES / f"v3/{name}.h5"), FIXTURES / f"v3/{name}-weights.h5"
    weights = calib.load_weights(old)
    calib.save_weights(tmp_path / "new.h5", weights)
    assert_nothing_lost(old, tmp_path / "new.h5")
    assert terms <= findings(board).keys() and board.network_check is not None
    is_accelerated = name == "brainscales"
    assert (board.operating_point is not None, weights.info.speedup > 1) == (is_accelerated,) * 2
    # The stored terms still mean what they did, if the model still expects the same of the weights.
    estimate = ErrorEstimate(weights, calibration_at(board, weights.info.speedup))
    assert estimate.nrmse(estimate.sources) == pytest.approx(weights.expected_nrmse, rel=0.3)


def test_version_4_keeps_what_it_added(tmp_path):
    folder = FIXTURES / "v4"
    weights = {
        name: calib.load_weights(folder / f"{name}.h5")
        for name in ("configured", "dynapse-weights", "interpolated", "nengo")
    }
    for name, solution in weights.items():
        calib.save_weights(tmp_path / f"{name}.h5", solution)
        assert_nothing_lost(folder / f"{name}.h5", tmp_path / f"{name}.h5")
    assert weights["configured"].configuration.data == b"bias registers, version 4"
    assert weights["interpolated"].is_interpolated and weights["interpolated"].verdict == "caution"
    result = weights["nengo"].results[-1]
    assert result.labels == ("square",) and len(result.raster.times) > 1000
    board = calib.load_board(folder / "dynapse.h5")
    assert board.bad_slots.sum() == 372 and board.loop_gain == pytest.approx(0.991, abs=1e-3)
    assert board.network_check.fits.measured.shape[1] == 3
    assert calib.load_board(folder / "bench.h5").synapses.counts() == {"ok": 2, "ringing": 1}


def test_version_4s_weights_still_know_their_chip():
    with pytest.raises(calib.CheckError, match="another chip"):
        other = CHIP_2.replace("seed=2", "seed=3,board_id=analog-2")
        calib.deploy(FIXTURES / "v4/nengo.h5", other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("board", "weights", "chip"),
    [
        ("v1/board", "v1/weights", CHIP),
        ("v2/board", "v2/weights", CHIP_2),
        ("v2/crossbar", "v2/wiring", CROSSBAR),
        ("v3/crossbar", "v3/wiring", CROSSBAR),
        ("v4/board", "v4/interpolated", CHIP_2),
    ],
)
def test_old_files_still_solve_refine_and_refresh(tmp_path, board, weights, chip):
    board = shutil.copy(FIXTURES / f"{board}.h5", tmp_path)
    refined = calib.solve_weights("integrator,frequency=2", board, device=chip)
    assert refined.rounds and calib.validate_system(refined, chip)[0].nrmse < 0.25
    warmer = f"{chip},temperature=45"
    done = calib.refresh(FIXTURES / f"{weights}.h5", warmer, board)
    assert done.drift.drifted and done.solution.calibration_id == calib.load_board(board).id
