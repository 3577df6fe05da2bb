"""The emulated crossbar against closed forms, and the check of crossbar drivers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import CrossbarInfo, InputError, Receptor, Spikes, check_device, open_device
from devices.crossbar import CrossbarChip
from devices.crossbar_arguments import check_input_spikes
from devices.data_sheets import data_sheet
from devices.input_lines import regular_spikes, top_line_rate

QUIET = "crossbar,neurons=8,soma_noise=0,faults=0,connection_cv=0,inputs=2"


def test_rates_follow_the_weights_as_a_leaky_neuron_does():
    chip = open_device(QUIET)
    weights = np.zeros((2, 8, 10), int)
    weights[0, :, 8], weights[1, :, 9] = 9, 2
    chip.connect(weights)
    steps = np.arange(0, 20000, 2)
    spikes = chip.play(Spikes(np.tile(steps, 2), np.repeat([0, 1], len(steps))), 20000)
    somas = chip.truth.somas
    drive = somas.gain * 5000 * ([9, -2] @ chip.truth.gains) + somas.bias
    expected = np.where(drive > 1, 1 / (0.002 - 0.02 * np.log1p(-1 / np.maximum(drive, 1.001))), 0)
    assert expected.max() > 100
    assert np.bincount(spikes.neurons[spikes.steps >= 10000], minlength=8) == pytest.approx(
        expected, abs=2
    )


@pytest.mark.parametrize(
    ("place", "value", "problem"),
    [
        ((0, 0, 0), 64, "from 0 to 63"),
        ((1, 0, 0), -1, "from 0 to 63"),
        ((0, 0), 1, "fan-in is 4"),
        ((0, 0, 0), 0.5, "whole"),
    ],
)
def test_weights_past_a_limit_are_refused(place, value, problem):
    weights = np.zeros((2, 8, 10))
    weights[place] = value
    with pytest.raises(InputError, match=problem):
        open_device(f"{QUIET},fan_in=4").connect(weights)


@given(st.sampled_from([None, 130.0, 999.0, 1000.0, 3300.0, 15000.0]), st.integers(0, 99))
def test_lines_keep_to_their_top_rate_and_lose_no_spike_below_it(top, seed):
    info = CrossbarInfo("b", 1, 1e-3, (Receptor("r", 0, 7, 0.05),), 3, max_input_rate=top)
    shares = np.random.default_rng(seed).uniform(0, [0.7, 1, 3], (400, 3))
    rates = shares * top_line_rate(data_sheet(info))
    spikes = regular_spikes(rates, np.arange(3), data_sheet(info))
    check_input_spikes(info, spikes, 400)
    assert (spikes.neurons == 0).sum() == pytest.approx(rates[:, 0].sum() * info.dt, abs=1)
    with pytest.raises(InputError, match="carries more"):
        check_input_spikes(info, Spikes(np.zeros(20, int), np.zeros(20, int)), 400)


@pytest.mark.parametrize(
    "options", ["knobs=true", "receptors=signed,inputs=4", "preset=dynapse2", "preset=brainscales2"]
)
def test_the_emulator_meets_the_contract(options):
    assert [f for f in check_device(f"crossbar,neurons=32,{options}") if not f.passed] == []


def broken(change_weights=None, change_spikes=None, **info):
    class Broken(CrossbarChip):
        def connect(self, weights):
            super().connect(change_weights(weights.copy()) if change_weights else weights)

        def play(self, inputs, steps):
            spikes = super().play(inputs, steps)
            return change_spikes(spikes) if change_spikes else spikes

    chip = Broken(neurons=32, fan_in=None, noise_seed=0)
    chip.info = replace(chip.info, **info)
    return chip


def transposed(weights):
    weights[:, :, :32] = weights[:, :, :32].transpose(0, 2, 1).copy()
    return weights


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ({"change_weights": lambda w: 0 * w}, "spikes"),
        ({"change_spikes": lambda s: Spikes(s.steps[:9000], s.neurons[:9000])}, "lost spikes"),
        ({"change_weights": lambda w: w[::-1]}, "signs"),
        ({"change_weights": lambda w: w * np.array([1, 0])[:, None, None]}, "signs"),
        ({"change_spikes": lambda s: Spikes(s.steps, 31 - s.neurons)}, "neuron order"),
        ({"change_weights": transposed}, "feedback"),
    ],
)
def test_a_broken_driver_fails_the_check_that_names_its_fault(fault, check):
    assert check in [
        finding.name for finding in check_device(broken(**fault)) if not finding.passed
    ]


def test_a_knob_that_is_not_applied_is_found():
    class Deaf(CrossbarChip):
        def set_knobs(self, settings):
            super().set_knobs({k: v for k, v in settings.items() if k != "gain_inhibitory"})

    (failed,) = (f for f in check_device(Deaf(neurons=32, knobs=True)) if not f.passed)
    assert '"gain_inhibitory" does not change' in failed.problem
