import multiprocessing
import os
import signal
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calib
from calib.probe import driver
from devices import Spikes
from tests.support import LOWPASS, PlainChip

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(driver, "_PAUSES", (0, 0, 0))


class Failing(PlainChip):
    """Spoils the calls whose numbers are in `at`, by raising `fault` or passing the reply through
    it.
    """

    def __init__(self, fault=None, at=()):
        super().__init__(neurons=16)
        self.fault, self.at, self.calls = fault, at, 0

    def spoil(self, reply):
        self.calls += 1
        if self.calls not in self.at:
            return reply
        if isinstance(self.fault, BaseException):
            raise self.fault
        return self.fault(reply)

    def run(self, inputs):
        return self.spoil(super().run(inputs))

    def trace(self, *arguments):
        return self.spoil(super().trace(*arguments))


def all_calls():
    chip = Failing()
    calib.calibrate(chip)
    return chip.calls


@pytest.mark.parametrize(
    ("fault", "first", "cause"),
    [
        (TimeoutError("usb"), 1, "TimeoutError: usb"),
        (lambda rows: rows[:-1], 1, "shape"),
        (lambda rows: rows.T, 1, "shape"),
        (lambda rows: rows * np.nan, 1, "not finite"),
        (lambda rows: None, 1, "shape"),
        (lambda spikes: Spikes(spikes.steps, spikes.neurons + 1), 4, "outside 0 to 15"),
        (lambda spikes: Spikes(spikes.steps * 1e-3, spikes.neurons), 4, "not integers"),
        (lambda spikes: Spikes(spikes.steps[1:], spikes.neurons), 4, "but neurons"),
    ],
)
def test_a_fault_is_retried_a_bounded_number_of_times(fault, first, cause):
    assert calib.calibrate(Failing(fault, (first, first + 1)), effort=0.3).synapses.ok.all()
    chip = Failing(fault, range(first, 99))
    with pytest.raises(calib.DeviceError, match=cause):
        calib.calibrate(chip, effort=0.3)
    assert chip.calls == first + 3


@pytest.mark.slow
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError("unplugged")])
def test_the_same_command_resumes_and_the_device_is_closed(tmp_path, monkeypatch, fault):
    chips = [Failing(fault, range(4, 99)), Failing(), Failing()]
    fresh = iter(chips)
    monkeypatch.setattr("calib.probe.opening.open_device", lambda _: next(fresh))
    with pytest.raises((KeyboardInterrupt, calib.DeviceError)):
        calib.calibrate("chip", tmp_path / "b.h5")
    with pytest.warns(calib.CalibWarning, match="resuming"):
        assert calib.calibrate("chip", tmp_path / "b.h5").synapses.ok.all()
    calib.calibrate("chip", tmp_path / "b.h5")
    # Of the three measurements that were kept, the first is made again to recognise the chip.
    assert (chips[1].calls, chips[2].calls) == (all_calls() - 2, all_calls())
    assert all(chip.closed for chip in chips) and not list(tmp_path.glob("*.resume"))


def test_a_driver_that_exits_is_a_device_failure():
    with pytest.raises(calib.DeviceError, match="SystemExit"):
        calib.calibrate(Failing(SystemExit(0), (1,)))


def test_a_checkpoint_of_another_state_of_the_chip_is_not_used(tmp_path):
    with pytest.raises(calib.DeviceError):
        calib.calibrate(Failing(OSError(), range(4, 99)), tmp_path / "b.h5")
    chip = Failing()
    chip.info = replace(chip.info, temperature=40)
    calib.calibrate(chip, tmp_path / "b.h5")
    assert chip.calls == all_calls()


@pytest.mark.parametrize("signals", ["current", "none"])
def test_a_job_does_not_resume_from_another_chips_measurements(tmp_path, signals):
    first, second = Failing(OSError(), range(4, 99)), Failing()
    second.tau, second.threshold = second.tau[::-1], second.threshold[::-1]
    second.gain = second.gain[::-1]
    first.info = second.info = PlainChip(neurons=16, signals=signals).info
    with pytest.raises(calib.DeviceError):
        calib.calibrate(first, tmp_path / "b.h5")
    with pytest.warns(calib.CalibWarning, match="another chip"):
        found = calib.calibrate(second, tmp_path / "b.h5").synapses
    assert found.lag == pytest.approx(second.tau, rel=0.05)


def in_processes(*jobs):
    processes = [multiprocessing.get_context("fork").Process(target=job) for job in jobs]
    for process in processes:
        process.start()
    for process in processes:
        process.join(100)
    return [process.exitcode for process in processes]


@needs_fork
def test_a_killed_calibration_resumes(tmp_path):
    dying = Failing(lambda _: os.kill(os.getpid(), signal.SIGKILL), (3,))
    assert in_processes(lambda: calib.calibrate(dying, tmp_path / "b.h5")) == [-signal.SIGKILL]
    chip = Failing()
    calib.calibrate(chip, tmp_path / "b.h5")
    assert chip.calls == all_calls() - 1


@needs_fork
def test_a_kill_in_the_middle_of_a_save_leaves_the_old_file(board, calibration):
    def die_while_saving():
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        calib.save_board(board, calibration)

    before = board.read_bytes()
    assert in_processes(die_while_saving) == [-signal.SIGKILL]
    assert board.read_bytes() == before
    assert calib.save_board(board, calibration) == 2 and not list(Path(board).parent.glob(".*.tmp"))


@needs_fork
@pytest.mark.slow
def test_random_kills_lose_nothing(tmp_path):
    spec, board, weights = "analog,neurons=64", tmp_path / "b.h5", tmp_path / "w.h5"
    calib.solve_weights(LOWPASS, calib.calibrate(spec, board), weights)
    jobs = [
        (calib.calibrate, (spec, board)),
        (calib.refresh, (weights, f"{spec},temperature=30", board, weights)),
    ]

    def run(job, patience):
        process = multiprocessing.get_context("fork").Process(target=job[0], args=job[1])
        began = time.perf_counter()
        process.start()
        process.join(patience)
        process.kill()
        process.join()
        return time.perf_counter() - began

    calib.refresh(*jobs[1][1])
    lengths = [run(job, None) for job in jobs]
    for kill, share in enumerate(np.random.default_rng(0).random(6)):
        before = [past.id for past in calib.load_history(board)]
        run(jobs[kill % 2], share * lengths[kill % 2])
        assert calib.load_weights(weights).method == "identified"
        assert [calib.load_board(board, k + 1).id for k in range(len(before))] == before


@needs_fork
@pytest.mark.slow
def test_two_processes_cannot_corrupt_one_board(board, calibration):
    def add(name):
        return lambda: [
            calib.save_board(board, replace(calibration, id=f"{name}{i}")) for i in range(4)
        ]

    assert in_processes(add("a"), add("b")) == [0, 0]
    assert len({past.id for past in calib.load_history(board)}) == 9


def test_a_calibration_that_leaves_no_usable_neuron_fails_and_keeps_the_board_file(cli, tmp_path):
    good = calib.calibrate(PlainChip(neurons=8), tmp_path / "b.h5")
    with pytest.raises(calib.CheckError, match=r'no neuron .* can be used: .*"\w+" means'):
        calib.calibrate(PlainChip(neurons=8, noise=1e3), tmp_path / "b.h5", readout="current")
    assert calib.load_board(tmp_path / "b.h5").date == good.date
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]
