"""Few calls to a crossbar: runs that are joined, and several runs in one call."""

import numpy as np
import pytest

import calib
from calib.probe.crossbar.ranging import Ranging
from calib.probe.session import Session
from devices import check_device, open_device
from devices.crossbar import CrossbarChip

SPEC = "crossbar,neurons=32,noise_seed=1"


class Wrapper:
    """A lab's driver around another, with a `play` of its own."""

    def __init__(self, chip):
        self.chip, self.plays = chip, 0

    def __getattr__(self, name):
        return getattr(self.chip, name)

    def play(self, inputs, steps):
        self.plays += 1
        return self.chip.play(inputs, steps)


@pytest.mark.slow
def test_a_linear_crossbars_whole_run_takes_few_calls(cli):
    reply = cli(
        "run", "oscillator,frequency=2,duration=1", "--device", "crossbar,neurons=48", "--json"
    )
    assert 0 < reply["calls"] < reply["total_calls"] <= 30
    assert f"and {reply['calls']} calls" in cli("show", "calib-out/board.h5")


def test_ranging_finds_the_same_gains_in_single_calls_and_a_wrappers_play_is_not_skipped():
    wrapper = Wrapper(open_device(SPEC))
    many, single = Session(open_device(SPEC)), Session(wrapper)
    first, second = (Ranging(session).guess()[0].gains for session in (many, single))
    assert many.spent.calls < single.spent.calls == wrapper.plays
    both = first * second != 0
    assert both.mean() > 0.8 and np.median(np.abs(first[both] / second[both] - 1)) < 0.1


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(lambda replies: replies[::-1], "run 1 of"), (lambda replies: replies[1:], "of 2 runs")],
)
def test_a_faulty_call_of_many_runs_is_named(spoil, words):
    class Faulty(CrossbarChip):
        def play_many(self, runs):
            return spoil(super().play_many(runs))

    (failed,) = (x for x in check_device(Faulty(neurons=32, noise_seed=1)) if not x.passed)
    assert words in failed.problem


@pytest.mark.slow
def test_only_an_accelerated_chip_with_costly_calls_gets_more_chip_time():
    fast = open_device(f"{SPEC},time_scale=0.001")
    chips = fast, Wrapper(fast), open_device(SPEC)
    assert [Session(chip).usual_effort for chip in chips] == [2, 1, 1]
    assert calib.calibrate(fast, effort=0.25).chip_time > 0.015
