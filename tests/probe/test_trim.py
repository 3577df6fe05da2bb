"""Trimming knobs of unknown direction and curve, and keeping their settings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calib
from devices import Knob, open_device
from devices.analog import AnalogChip

SPEC = "analog,neurons=48,knobs=true,readout=spikes,noise_seed=1"
WITHOUT_KNOBS = SPEC.replace("knobs=true", "knobs=false")


def spread(chip):
    taus = chip.truth.synapses.tau1[~chip.truth.faulty]
    return taus.std() / taus.mean()


class Scrambled(AnalogChip):
    """Every second neuron's knobs go the other way, and a run fails after `patience` of them."""

    patience = np.inf
    runs = 0

    def set_knobs(self, settings):
        is_turned = np.arange(self.info.n_neurons) % 2 > 0
        super().set_knobs(
            {k: np.where(is_turned, np.minimum(128 - x, 127), x) for k, x in settings.items()}
        )

    def run(self, inputs):
        self.runs += 1
        if self.runs > self.patience:
            raise KeyboardInterrupt
        return super().run(inputs)


@pytest.fixture(scope="module")
def trimmed(tmp_path_factory):
    board = tmp_path_factory.mktemp("trim") / "b.h5"
    calib.calibrate(SPEC, board)
    calib.trim(SPEC, board)
    return board


@pytest.mark.slow
def test_knobs_that_go_either_way_bring_far_neurons_to_a_given_tau_and_a_trim_resumes(tmp_path):
    options = vars(open_device(f"{SPEC},out_of_range=0.5,drive_limit=1.2").options)
    interrupted, chip = Scrambled(**options), Scrambled(**options)
    before = spread(chip)
    interrupted.patience = 25
    with pytest.raises(KeyboardInterrupt):
        calib.trim(interrupted, tmp_path / "b.h5", tau=0.025)
    with pytest.warns(calib.CalibWarning, match="resuming"):
        calibration = calib.trim(chip, tmp_path / "b.h5", tau=0.025)
    reached = calibration.trim.outcomes[:, 0] == "ok"
    assert calibration.usable.mean() > 0.85 and reached.mean() > 0.8
    taus = chip.truth.synapses.tau1[reached]
    assert taus.mean() == pytest.approx(0.025, rel=0.06) and taus.std() / taus.mean() < before / 6
    assert set(calibration.trim.outcomes[chip.truth.faulty, 0]) == {"no response"}


@pytest.mark.slow
def test_weights_run_under_their_own_settings_whatever_the_device_had(trimmed):
    chip = open_device(SPEC)
    as_made = spread(chip)
    untrimmed, after = (
        calib.solve_weights("integrator", calib.load_board(trimmed, i)) for i in (1, 2)
    )
    calib.deploy(after, chip)
    assert spread(chip) < as_made / 8
    calib.deploy(untrimmed, chip)
    assert spread(chip) == as_made
    with pytest.raises(calib.InputError, match='trimmed with the knob "tau"'):
        calib.deploy(after, WITHOUT_KNOBS)
    assert len(calib.deploy(untrimmed, WITHOUT_KNOBS))


@pytest.mark.slow
def test_later_commands_keep_show_and_export_the_settings(cli, trimmed):
    Path("b.h5").write_bytes(trimmed.read_bytes())
    (tau, *_) = cli("show", "b.h5", "--json")["trim"]
    assert tau["quantity"] == "tau" and tau["spread_after"] < tau["spread_before"] / 5
    later = SPEC.replace("seed=1", "seed=7")
    assert not cli("drift", "--device", later, "--board", "b.h5", "--json")["drifted"]
    cli("export", "b.h5", "--out", "b.npz")
    assert (
        np.load("b.npz")["knob_tau"] == calib.load_board("b.h5").knob_settings.codes[:, 0]
    ).all()
    assert cli("calibrate", "--device", SPEC, "--board", "b.h5", "--json")["trimmed_knobs"]
    assert "another chip" in cli(
        "trim", "--device", f"{SPEC},seed=4,board_id=analog-0", "--board", "b.h5", code=2
    )
    assert "no knobs" in cli("trim", "--device", "analog,neurons=8", "--board", "c.h5", code=2)


@pytest.mark.slow
def test_a_shared_knob_moves_its_groups_median_on_each_receptor():
    chip = open_device("crossbar,neurons=32,knobs=true,knob_group=16,faults=0,noise_seed=1")
    record = calib.trim(chip, tau=0.05).trim
    medians = np.median(chip.truth.taus.reshape(2, 2, 16), 2)
    assert medians == pytest.approx(np.full((2, 2), 0.05), rel=0.06)
    assert (record.outcomes[:, :2] == "knob is shared").mean() > 0.5


def test_a_knob_must_fit_its_chip():
    info = open_device("analog,neurons=4").info
    for knob in ({"groups": (0, 1)}, {"receptor": "ampa"}):
        with pytest.raises(calib.InputError, match='"bias"'):
            replace(info, knobs=(Knob("bias", "gain", 0, 7, 3, **knob),))
