from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from devices import Spikes, Weights, check_device
from tests.support import TROUBLED, PlainChip

EXAMPLE = f"{Path(__file__).parents[2]}/examples/nengo_driver.py:NengoChip"


@pytest.mark.parametrize(
    "spec",
    [
        "analog,neurons=128",
        "analog,neurons=32,soma=adaptive,readout=spikes",
        "analog,neurons=64,max_traces=2,nominal_tau=0.015",
        "braindrop,neurons=64",
        pytest.param("loihi,neurons=30,mismatch=0.35,tau=0.03", marks=pytest.mark.slow),
        "tests.support:PlainChip,nominal=0.15",
        pytest.param(f"{EXAMPLE},neurons=50", marks=pytest.mark.slow),
    ],
    ids=lambda spec: spec[-40:],
)
def test_sound_drivers_pass(cli, spec):
    assert cli("check-device", spec, "--json")["passed"]


class Flipped(PlainChip):
    def deploy(self, weights):
        super().deploy(Weights(weights.decoders, -weights.mixing))


class ReversedChannels(PlainChip):
    def _play(self, inputs):
        return super()._play(inputs[:, ::-1])


class ReversedNeurons(PlainChip):
    def run(self, inputs):
        spikes = super().run(inputs)
        return Spikes(spikes.steps, self.info.n_neurons - 1 - spikes.neurons)


class SortedColumns(PlainChip):
    def trace(self, inputs, signal, neurons, every=1):
        return super().trace(inputs, signal, np.sort(neurons), every)


class Transposed(PlainChip):
    def trace(self, *arguments):
        return super().trace(*arguments).T


class SpikeTimes(PlainChip):
    def run(self, inputs):
        spikes = super().run(inputs)
        return Spikes(spikes.steps * self.info.dt, spikes.neurons)


class NoDt(PlainChip):
    def deploy(self, weights):
        super().deploy(Weights(weights.decoders * self.info.dt, weights.mixing))


class WrongDt(PlainChip):
    def __init__(self, **options):
        super().__init__(tau=0.5, **options)


class Restless(PlainChip):
    last = np.zeros((0, 0))

    def _play(self, inputs):
        before = self.last if self.last.shape[1:] == inputs.shape[1:] else inputs[:0]
        self.last = inputs[-200:]
        return list(super()._play(np.vstack([before, inputs])))[len(before) :]


@pytest.mark.parametrize(
    ("driver", "signals", "check", "words"),
    [
        (Flipped, "current", "sign and gain", "sign is flipped"),
        (Flipped, "none", "sign and gain", "flipped"),
        (ReversedChannels, "none", "channel order", "follow channels [2]"),
        (ReversedNeurons, "none", "neuron order", "row i is for neuron i"),
        (SortedColumns, "current", "neuron order", "order of `neurons`"),
        (Transposed, "current", "trace shapes", "shape"),
        (SpikeTimes, "none", "spikes", "not integers"),
        (NoDt, "none", "feedback", "too weak"),
        (WrongDt, "current", "time step", "time step is wrong"),
        (WrongDt, "none", "time step", "time step is wrong"),
        (Restless, "current", "starting from rest", "start from rest"),
        (Restless, "none", "starting from rest", "start from rest"),
    ],
)
def test_a_broken_driver_is_told_what_is_wrong(driver, signals, check, words):
    problems = {finding.name: finding.problem for finding in check_device(driver(signals=signals))}
    assert words in problems[check]


def test_a_step_that_is_misstated_by_two_shows_in_the_feedback():
    class Misstated(PlainChip):
        def _play(self, inputs):
            stated, self.info = self.info, replace(self.info, dt=2e-3)
            rows, self.info = list(super()._play(inputs)), stated
            return rows

    assert [f.name for f in check_device(Misstated()) if not f.passed] == ["feedback"]


@pytest.mark.slow
def test_the_example_driver_is_calibrated(cli):
    errors = [result["nrmse"] for result in cli("run", "--device", EXAMPLE, "--json")["results"]]
    assert errors[2] < 0.05 and errors[2] < errors[0]


def test_installed_devices_are_listed_with_their_options(cli):
    found = {entry["name"]: entry["options"] for entry in cli("devices", "--json")["devices"]}
    assert (found["analog"]["neurons"], found["braindrop"]["tau"], found["loihi"]["target"]) == (
        1024,
        0.179,
        "sim",
    )


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("drop=0.05", "spikes are lost: regular trains"),
        ("buffer=65536", "65,536 in one run"),
        ("ring=20000", "20,000 in one run"),
        ("stamps=32768", "after step 32,7"),
        ("bus=8000", "bus carries only"),
    ],
)
def test_lost_spikes_are_named_and_nothing_else_is_blamed(trouble, words):
    (failed,) = [finding for finding in check_device(f"{TROUBLED},{trouble}") if not finding.passed]
    assert failed.name == "lost spikes" and words in failed.problem


@pytest.mark.parametrize(
    "options",
    [
        "faster=1e4",
        "faster=0.01",
        "soma_noise=0.5",
        "max_steps=5000,max_channels=2,input_limit=0.1",
    ],
)
def test_unusual_but_sound_chips_pass(options):
    assert [f for f in check_device(f"{TROUBLED},{options}") if not f.passed] == []
