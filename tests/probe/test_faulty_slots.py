"""Slots that pass no spikes: found, named and left empty, or stated by the lab."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from devices import open_device
from devices.dynapse import DynapSEChip
from tests.once import calibrated
from tests.support import LOWPASS

SPEC = "dynapse,neurons=32,receptors=slow,noise_seed=1"


class Listed(DynapSEChip):
    """It states some slots to be bad, and notes every slot that is filled."""

    def __init__(self, bad_slots, **options):
        super().__init__(**(vars(open_device(SPEC).options) | options))
        self.info = replace(self.info, bad_slots=bad_slots)
        self.filled = np.zeros(self.truth.slots.shape, bool)

    def connect_slots(self, receptors, sources, weights):
        self.filled |= weights != 0
        super().connect_slots(receptors, sources, weights)


def some_slots(shape):
    return np.random.default_rng(0).random(shape) < 0.1


@pytest.mark.parametrize("given", [np.zeros((32, 63)), [3, 17], np.full((32, 64), 2), "none"])
def test_a_list_that_is_no_map_of_the_slots_is_refused(given):
    with pytest.raises(calib.InputError, match=r"bad_slots .* \(32, 64\)"):
        Listed(given)


def test_a_chip_without_slots_cannot_have_bad_ones():
    with pytest.raises(calib.InputError, match="n_slots"):
        replace(open_device("crossbar,neurons=4").info, bad_slots=np.zeros((4, 4), bool))


@pytest.mark.slow
def test_dead_slots_are_found_named_and_left_empty(cli):
    board, chip = calibrated(SPEC, effort=0.6), Listed(None)
    is_dead, usable = chip.truth.slots == 0, board.usable
    assert (board.bad_slots != is_dead)[usable].mean() < 0.2 * is_dead.mean()
    calib.save_board("b.h5", board)
    assert "slots are faulty" in cli("show", "b.h5")
    listed = cli("show", "b.h5", "--json")["crossbar"]["bad_slots"]
    assert sum(len(x["slots"]) for x in listed) == board.bad_slots.sum()
    calib.solve_weights(LOWPASS, board, device=chip, budget=7, force=True)
    assert chip.filled.any() and not (chip.filled & board.bad_slots).any()


@pytest.mark.slow
def test_stated_slots_are_never_filled():
    stated = some_slots((16, 32))
    chip = Listed(stated, neurons=16, slots=32, dead_slots=0)
    board = calib.calibrate(chip, effort=0.4)
    calib.solve_weights(LOWPASS, board, device=chip, budget=7, force=True)
    assert board.bad_slots[stated].all() and board.usable.mean() > 0.5
    assert chip.filled.any() and not chip.filled[stated].any()


@pytest.mark.slow
def test_slots_that_are_listed_later_refuse_old_weights_and_are_avoided_by_new_ones():
    board, stated = calibrated(SPEC, effort=0.6), some_slots((32, 64))
    chip = Listed(stated)
    with pytest.raises(calib.InputError, match="now lists as bad"):
        calib.deploy(calib.solve_weights(LOWPASS, board, force=True), chip, force=True)
    calib.solve_weights(LOWPASS, board, method="identified", device=chip, force=True)
    assert chip.filled.any() and not chip.filled[stated].any()
