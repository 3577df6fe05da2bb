"""What calibration finds beyond linear synapses, against the emulators' true parameters."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.identify.crossbar.changes import interpolate
from calib.identify.crossbar.findings import findings
from calib.identify.crossbar.term_choice import TermChoice
from calib.probe.crossbar.calibrate import Probe
from devices import Spikes, open_device
from devices.crossbar import CrossbarChip
from tests.once import calibrated
from tests.support import CROSSBAR, LOWPASS, SLOW_INTEGRATOR

BRAINSCALES = "brainscales,neurons=32,noise_seed=1"
DYNAPSE = "dynapse,neurons=24,receptors=slow,slots=32,adaptation=1,noise_seed=1"


@pytest.fixture(scope="module")
def dynapse():
    return calibrated(DYNAPSE, effort=0.6)


def test_a_linear_chip_gets_no_further_term_and_passes_its_check(crossbar):
    assert findings(crossbar) == {}
    assert crossbar.weight_map is crossbar.nonlinearity is crossbar.tuning.adaptation is None
    assert crossbar.network_check.is_passed


@pytest.mark.slow
def test_compression_is_measured_and_not_taken_for_a_time_constant():
    chip = open_device("crossbar,neurons=12,faults=0,compression=0.3,noise_seed=1")
    board = calib.calibrate(chip, effort=0.4)
    assert "compression" in findings(board) and board.compression > 0.1
    assert np.median(board.model.taus / chip.truth.taus.T) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_the_offset_of_weights_is_measured():
    board = calibrated(BRAINSCALES, effort=0.6)
    assert "worth" in findings(board)
    for two, four in board.weight_map.values[:, [2, 4]]:
        assert 2 * two / (four - two) - 2 == pytest.approx(-1.1, abs=0.15)


@pytest.mark.slow
def test_a_chip_whose_connections_are_all_alike_is_not_told_that_they_differ():
    board = calib.calibrate(f"{BRAINSCALES},synapse_mismatch=0", effort=0.6)
    assert "worth" in findings(board) and board.connection_scatter < 0.1


@pytest.mark.slow
def test_each_slots_factor_and_each_neurons_adaptation_are_measured(dynapse):
    truth, usable = open_device(DYNAPSE).truth, dynapse.usable
    assert {"slots", "adaptation"} <= findings(dynapse).keys() and usable.mean() > 0.6
    found, true = (
        x[usable] / x[usable].mean(1, keepdims=True)
        for x in (dynapse.weight_map.slot_factors, truth.slots)
    )
    assert (found - true).std() < 0.4 * true.std()
    ratios = dynapse.tuning.adaptation.taus / (0.0709 * truth.adaptation_tau)
    assert np.median(ratios[usable]) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_files_exports_and_reports_keep_the_slots_and_name_the_terms(cli, dynapse):
    calib.save_board("b.h5", dynapse)
    loaded = calib.load_board("b.h5")
    assert (loaded.weight_map.slot_factors == dynapse.weight_map.slot_factors).all()
    assert (loaded.tuning.adaptation.currents == dynapse.tuning.adaptation.currents).all()
    assert loaded.network_check == dynapse.network_check and loaded.info == dynapse.info
    assert {"slots", "adaptation"} <= set(cli("show", "b.h5", "--json")["crossbar"]["terms"])
    cli("solve", SLOW_INTEGRATOR, "--board", "b.h5", "--out", "w.h5", "--force")
    cli("export", "w.h5", "--out", "w.csv", "--force")
    cli("export", "w.h5", "--out", "w.npz", "--full", "--force")
    programmed, chip = [], open_device(DYNAPSE)
    connect_slots = chip.connect_slots
    chip.connect_slots = lambda *slots: (programmed.extend(slots), connect_slots(*slots))
    calib.deploy("w.h5", chip, force=True)
    listed = np.zeros((24, 32), int)
    with open("w.csv") as file:
        for row in csv.DictReader(file):
            listed[int(row["target"]), int(row["slot"])] = row["weight"]
    assert listed.any() and (listed == programmed[2]).all()
    assert (np.load("w.npz")["slot_sources"] == programmed[1]).all()
    cli("report", "b.h5", "--out", "r.html")
    with open("r.html") as file:
        page = file.read()
    assert "Neurons adapt, in" in page and "gaba_b c1/c0" in page


@pytest.mark.slow
def test_drift_is_found_on_a_chip_with_slots_and_adaptation(dynapse):
    # On so few neurons that adapt, about one check in twelve is a false alarm.
    unchanged = (DYNAPSE.replace("seed=1", f"seed={seed}") for seed in range(2, 7))
    assert sum(calib.check_drift(spec, dynapse).drifted for spec in unchanged) <= 2
    warm = calib.check_drift(f"{DYNAPSE},temperature=29", dynapse)
    assert warm.drifted and not warm.different_chip
    assert warm.shifts["gain"].common == pytest.approx(1.53**0.41 - 1, abs=0.08)


@pytest.mark.slow
def test_another_chip_is_known_though_adaptation_makes_its_probe_noisy():
    spec = "dynapse,neurons=48,receptors=slow,adaptation=1,board_id=same,noise_seed=1"
    stored = calib.calibrate(spec, effort=0.6)
    assert calib.check_drift(f"{spec},seed=1", stored).different_chip


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "degrees"), [(BRAINSCALES, 55), ("dynapse,neurons=32,receptors=slow,noise_seed=1", 32)]
)
def test_a_refresh_mends_weights_on_a_vendors_chip_that_has_warmed(tmp_path, spec, degrees):
    board, warm = tmp_path / "b.h5", f"{spec},temperature={degrees}"
    calib.save_board(board, calibrated(spec, effort=0.6))
    old = calib.solve_weights(LOWPASS, board)
    done = calib.refresh(old, warm, board)
    assert done.drift.drifted and not done.drift.different_chip
    before, after = (calib.validate_system(x, warm)[0].nrmse for x in (old, done.solution))
    assert after < 0.8 * before


def test_interpolation_moves_both_poles_alike(crossbar):
    def with_poles(factor):
        polynomial = crossbar.synapses.polynomial.copy()
        polynomial[:, 1] *= factor
        polynomial[:, 2] = 0.2 * polynomial[:, 1] ** 2
        return replace(crossbar, synapses=replace(crossbar.synapses, polynomial=polynomial))

    between, ok = interpolate(with_poles(1), with_poles(0.64), 0.5), crossbar.synapses.ok
    expected = with_poles(0.8).synapses.polynomial
    assert between.synapses.polynomial[ok] == pytest.approx(expected[ok], rel=0.02)


@pytest.mark.slow
def test_a_fast_receptor_is_left_out_beside_a_slow_one():
    spec = "dynapse,neurons=12,noise_seed=1"
    board = calib.calibrate(spec, effort=0.4)
    assert "threshold" in calib.check_drift(spec, board).shifts
    statuses = {name: set(own.synapses.status) for name, own in board.by_receptor().items()}
    assert "ok" not in statuses["ampa"] | statuses["gaba_a"]
    assert "fast" in statuses["ampa"] and board.usable.mean() > 0.6


@pytest.mark.slow
def test_weights_from_an_unchecked_model_are_good_only_once_scored(crossbar):
    system = calib.LinearSystem(
        [[-10.0]], [[10.0]], task=calib.Task((calib.Signal("sine", 0.8, 0.5),), 2, 0.05)
    )
    assert calib.solve_weights(system, crossbar).verdict == "good"
    unchecked = replace(crossbar, network_check=None)
    with pytest.warns(calib.CalibWarning, match="never checked on a network"):
        assert calib.solve_weights(system, unchecked).verdict == "caution"
    scored = calib.solve_weights(
        system, unchecked, method="identified", device=CROSSBAR, scored=True
    )
    assert scored.verdict == "good"


class NarrowReadout(CrossbarChip):
    """It loses the spikes past the limits that it states."""

    def __init__(self, limits, **options):
        super().__init__(**options)
        self.info = replace(self.info, **limits)

    def play(self, inputs, steps):
        spikes = super().play(inputs, steps)
        windows = spikes.steps // 500
        in_window = np.arange(len(windows)) - np.searchsorted(windows, windows)
        kept = np.flatnonzero(in_window < 0.05 * (self.info.max_spike_rate or np.inf))
        return Spikes(*(x[kept[: self.info.max_spikes]] for x in (spikes.steps, spikes.neurons)))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2, 3, 5])
def test_calibration_keeps_within_very_few_rows(rows):
    limits = {"row_groups": (0,) * 80, "rows_per_group": rows}
    board = calib.calibrate(NarrowReadout(limits, neurons=48, faults=0), effort=0.2)
    assert board.synapses.ok.mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [
        {"fan_out": 24},
        {"row_groups": tuple(np.arange(80) % 2), "rows_per_group": 18},
        {"max_input_spikes": 20000},
        {"max_spikes": 20000},
        {"max_spike_rate": 9000},
    ],
    ids=lambda limits: list(limits)[-1],
)
def test_probing_solving_and_refinement_keep_within_a_stated_limit(limits):
    chip = NarrowReadout(limits, neurons=48, faults=0, noise_seed=1)
    board = calib.calibrate(chip, effort=0.4)
    ratios = (board.model.taus / chip.truth.taus.T)[board.usable]
    assert board.usable.mean() > 0.9 and np.median(np.abs(ratios - 1)) < 0.04
    weights = calib.solve_weights(LOWPASS, board, device=chip, budget=7, force=True)
    assert weights.rounds and calib.validate_system(weights, chip)[0].nrmse < 0.2


@pytest.mark.slow
def test_a_chip_that_first_seemed_linear_still_gets_its_further_rounds(monkeypatch):
    usual, choose = calibrated(BRAINSCALES), Probe._choose

    def linear_at_first(probe, terms=(), earlier=None):
        return choose(probe, terms, earlier) if terms else TermChoice(probe._fitter, []).best()

    monkeypatch.setattr(Probe, "_choose", linear_at_first)
    monkeypatch.setattr("calib.kinds.crossbar._DOUBTFUL_MISS", 0)
    assert calib.calibrate(BRAINSCALES).chip_time == pytest.approx(usual.chip_time, rel=0.1)
