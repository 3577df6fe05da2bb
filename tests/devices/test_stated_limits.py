"""Slots, rows, fan-out and input spikes: how they are counted, and how a driver is held to them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import CrossbarInfo, InputError, Receptor, Spikes, check_device, open_device
from devices.connection_table import ConnectionTable
from devices.crossbar import CrossbarChip
from devices.dynapse import DynapSEChip


@given(st.integers(0, 999), st.integers(0, 60))
def test_rows_and_fan_out_are_counted_as_the_contract_says(seed, count):
    rng = np.random.default_rng(seed)
    table = ConnectionTable(*(rng.integers(size, size=count) for size in (3, 5, 8)), np.ones(count))
    groups = rng.integers(3, size=8).tolist()
    taken = Counter((groups[j], r, i) for r, i, j in zip(*table[:3]))
    rows = [sum(max(taken[g, r, i] for i in range(5)) for r in range(3)) for g in range(3)]
    needs = table.needs(groups)
    assert needs["rows_per_group"] == max(rows)
    assert needs["fan_out"] == max(Counter(table.sources).values(), default=0)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"row_groups": (0, 0, 1, 1)}, "given together"),
        ({"row_groups": (0, 1), "rows_per_group": 4}, "4 whole numbers"),
        ({"row_groups": (0, 0, -1, 1), "rows_per_group": 4}, "a row group"),
        ({"n_slots": 0}, "n_slots"),
        ({"fan_out": 0}, "fan_out"),
        ({"max_spikes": -1}, "max_spikes"),
    ],
)
def test_a_data_sheet_that_makes_no_sense_is_refused(fields, problem):
    with pytest.raises(InputError, match=problem):
        CrossbarInfo("b", 2, 1e-3, (Receptor("r", 0, 7, 0.05),), 2, **fields)


def test_a_chip_with_slots_needs_connect_slots():
    chip = CrossbarChip(neurons=4)
    chip.info = replace(chip.info, n_slots=8)
    with pytest.raises(InputError, match="connect_slots"):
        check_device(chip)


class FewerSlots(DynapSEChip):
    def connect_slots(self, receptors, sources, weights):
        super().connect_slots(receptors, sources, weights * (np.arange(64) < 48))


class SmallerInputBuffer(DynapSEChip):
    def play(self, inputs, steps):
        return super().play(Spikes(inputs.steps[:50000], inputs.neurons[:50000]), steps)


class ShorterFanOut(CrossbarChip):
    def connect(self, weights):
        super().connect(weights * (np.cumsum(weights.any(0), 0) <= 12))


class FewerRows(CrossbarChip):
    def __init__(self, **options):
        super().__init__(**options)
        self.info = replace(self.info, row_groups=(0,) * 64, rows_per_group=40)

    def connect(self, weights):
        super().connect(weights * (np.cumsum(weights != 0, 2) <= 30))


@pytest.mark.parametrize(
    ("driver", "options", "check"),
    [
        (FewerSlots, {"receptors": "slow"}, "slots"),
        (SmallerInputBuffer, {"receptors": "slow"}, "input spikes"),
        (ShorterFanOut, {"fan_out": 24}, "fan-out"),
        (FewerRows, {}, "rows"),
    ],
)
def test_a_driver_that_states_more_than_it_has_fails_that_check(driver, options, check):
    assert check in [f.name for f in check_device(driver(neurons=32, **options)) if not f.passed]


@pytest.mark.parametrize("options", ["fan_out=8", "fan_out=8,inputs=4"])
def test_the_checks_keep_within_a_short_fan_out(options):
    findings = check_device(f"crossbar,neurons=32,{options}")
    assert "fan-out" in [f.name for f in findings] and all(f.passed for f in findings)


def test_slots_reach_a_driver_in_a_process_of_its_own():
    spec, slots = "dynapse,neurons=2,noise_seed=0", np.zeros((3, 2, 64), int)
    slots[:, 1, :20] = [[1], [2], [1]]
    inputs, spikes = Spikes(np.arange(0, 2000, 10), np.zeros(200, int)), []
    for chip in (open_device(spec), open_device(spec, timeout=200)):
        chip.connect_slots(*slots)
        spikes.append(chip.play(inputs, 2000).steps.tolist())
        chip.close()
    assert spikes[0] and spikes[0] == spikes[1]
