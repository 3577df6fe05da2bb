"""Drivers that run in another Python. Every command here starts one on this machine."""

import io
import os
import shlex
import shutil
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from devices import DeviceError, InputError, Spikes, Weights, open_device
from devices.isolation.messages import BadMessageError, encode, receive

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
EXAMPLE = Path(__file__).parents[2] / "examples/numpy_driver.py"
WEIGHTS = Weights(np.zeros((1, 8)), np.ones((8, 1)))
TROUBLED = """
import os, sys, time
from numpy_driver import Chip, Spikes, np

class Troubled(Chip):
    runs = 0

    def __init__(self, neurons: int = 8, label: str = "a"):
        super().__init__(neurons)
        self.label = label

    def usage(self):
        return {"label": self.label, "file": __file__}

    def run(self, inputs):
        self.runs += 1
        print("chatter"), os.write(1, b"native chatter"), sys.stdin.read()
        trouble = os.environ.get("TROUBLE")
        if trouble == "lost" and self.runs == 4:
            os._exit(255)
        if trouble == "hang":
            time.sleep(60)
        if trouble == "flood":
            return Spikes(*np.zeros((2, 10**6), int))
        return super().run(inputs)

    def close(self):
        open(os.environ.get("CLOSED", os.devnull), "w").close()
"""


@pytest.fixture
def lab(tmp_path, monkeypatch, bare_python):
    """A driver with a neighbour, and `remote`, which passes its arguments on as ssh does."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    shutil.copy(EXAMPLE, ".")
    Path("chip.py").write_text(TROUBLED)
    Path("remote").write_text(f'#!/bin/sh\necho Welcome\ncd /\nsh -c "{bare_python} $*"\n')
    Path("remote").chmod(0o755)
    return "./remote"


@pytest.mark.slow
def test_a_whole_run_passes_in_python_3_8(cli, old_python):
    device = ("--device", f"{EXAMPLE}:Chip,neurons=96", "--via", old_python)
    reply = cli("run", *device, "--method", "identified", "--json")
    assert reply["results"][0]["nrmse"] < 0.15


def test_it_answers_as_it_would_here_whatever_is_printed(lab, capfd, monkeypatch):
    monkeypatch.delenv("SEED_SHIFT", raising=False)  # It does not reach the other Python.
    here, there = open_device(f"{EXAMPLE}:Chip,neurons=8"), open_device("chip.py:Troubled", via=lab)
    for chip in (here, there):
        chip.deploy(WEIGHTS)
    first, second = (chip.run(np.ones((200, 1))) for chip in (here, there))
    there.close()
    assert there.info == here.info and len(first.steps)
    assert (first.steps == second.steps).all() and (first.neurons == second.neurons).all()
    out, err = capfd.readouterr()
    assert not out and "Welcome" in err and "native chatter" in err and ">>>" not in err


def test_a_driver_and_its_neighbours_are_sent_where_they_are_missing(lab, bare_python):
    # The files are read before the command starts, and it then takes them away.
    via = shlex.join(["sh", "-c", f'rm chip.py numpy_driver.py; exec {bare_python} "$@"', "-"])
    chip = open_device("chip.py:Troubled,label=007", via=via)
    usage = chip.usage()
    assert usage["label"] == "007" and Path(usage["file"]).exists()
    chip.close()
    assert not Path(usage["file"]).exists()


def test_a_device_file_names_its_command_and_the_flag_overrides_that(lab, monkeypatch):
    Path("board.toml").write_text('device = "chip.py:Troubled"\nvia = "./remote"\nneurons = 5')
    path = str(Path("board.toml").resolve())
    monkeypatch.chdir("..")
    chip = open_device(path)
    assert chip.info.n_neurons == 5 and chip.usage()["label"] == "a"
    chip.close()
    with pytest.raises(InputError, match='cannot run "no-such-python"'):
        open_device(path, via="no-such-python")


@pytest.mark.slow
def test_a_lost_connection_is_exit_code_3_and_the_job_resumes(cli, lab):
    job = ("calibrate", "--device", "chip.py:Troubled,neurons=24", "--board", "b.h5", "--via")
    assert "was lost in `run`" in cli(*job, f"env TROUBLE=lost {lab}", code=3)
    assert "resuming" in cli(*job, lab)
    assert calib.load_board("b.h5").usable.mean() > 0.8
    assert b"remote" not in Path("b.h5").read_bytes()


@pytest.mark.slow
def test_a_driver_that_hangs_behind_a_wrapper_is_closed(lab):
    closed = Path("closed").resolve()
    via = shlex.join(["env", "TROUBLE=hang", f"CLOSED={closed}", lab])
    chip = open_device("chip.py:Troubled", timeout=3, via=via)
    chip.deploy(WEIGHTS)
    with pytest.raises(DeviceError, match="within the timeout"):
        chip.run(np.ones((9, 1)))
    for _ in range(100):
        if not closed.exists():
            time.sleep(0.1)
    assert closed.exists()


@pytest.mark.slow
def test_a_reply_that_is_too_large_is_refused(lab):
    chip = open_device("chip.py:Troubled", via=f"env TROUBLE=flood {lab}")
    chip.deploy(WEIGHTS)
    with pytest.raises(DeviceError, match="would be enough"):
        chip.run(np.ones((9, 1)))


@pytest.mark.parametrize(
    ("via", "error", "words"),
    [
        ("", InputError, "must be a command"),
        ("'python", InputError, "no closing quotation"),
        ("sh -c 'echo no route >&2; exit 255'", DeviceError, "exit code 255.: no route"),
        ("sh -c yes", DeviceError, "prints, but does not start Python"),
        ("{python} -S", DeviceError, "No module named 'numpy'"),
        ("true; touch ran", InputError, 'cannot run "true;"'),
    ],
)
def test_a_command_that_starts_no_driver_says_why(lab, bare_python, via, error, words):
    with pytest.raises(error, match=words):
        open_device("chip.py:Troubled", via=via.format(python=bare_python))
    assert not Path("ran").exists()


HABITS = """
import ctypes, multiprocessing, os, signal, subprocess, threading, time, warnings
from numpy_driver import Chip

class Untidy(Chip):
    def __init__(self, habit: str):
        super().__init__(8)
        self.habit = habit
        if habit == "thread":
            threading.Thread(target=time.sleep, args=(600,)).start()
        multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,)).start()
        subprocess.Popen(["sleep", "600"])

    def run(self, inputs):
        if self.habit == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.habit == "lock":
            print("stuck", flush=True)
            ctypes.PyDLL(None).system(b"sleep 600")
        for number in range(10**5 * (self.habit == "chatter")):
            warnings.warn(f"packet {time.time()} {number} was late")
        return super().run(inputs)
"""


@pytest.fixture
def marked(lab, tmp_path):
    """The start of a command, and a function that lists what is left of all that it started."""
    Path("untidy.py").write_text(HABITS)
    Path("scratch").mkdir()
    scratch = str(tmp_path / "scratch")

    def is_ours(process):
        with suppress(psutil.Error):
            return process.environ().get("TMPDIR") == scratch

    def left(seconds=3):
        deadline = time.monotonic() + seconds
        while found := [*filter(is_ours, psutil.process_iter()), *os.listdir(scratch)]:
            if time.monotonic() > deadline:
                break
            time.sleep(0.05)
        return found

    return f"env TMPDIR={shlex.quote(scratch)}", left


@pytest.mark.parametrize("habit", ["thread", "crash"])
def test_a_driver_leaves_no_process_and_no_file(lab, marked, habit):
    chip = open_device(f"untidy.py:Untidy,habit={habit}", via=f"{marked[0]} {lab}")
    chip.deploy(WEIGHTS)
    assert len(marked[1](0)) > 3
    if habit == "crash":
        with pytest.raises(DeviceError, match="was lost in `run`"):
            chip.run(np.ones((9, 1)))
    chip.close()
    assert not marked[1]()


@pytest.mark.slow
def test_a_driver_that_holds_pythons_lock_does_not_outlive_a_killed_job(lab, marked):
    job = (
        "import sys, numpy as np, devices\n"
        "chip = devices.open_device('untidy.py:Untidy,habit=lock', via=sys.argv[1])\n"
        "chip.run(np.ones((9, 1)))"
    )
    command = [sys.executable, "-c", job, f"{marked[0]} {lab}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("stuck" in line for line in process.stderr)
        process.kill()
    assert not marked[1](30)


@pytest.mark.slow
def test_a_command_that_never_answers_is_ended_with_all_that_it_started(marked, monkeypatch):
    monkeypatch.setattr("devices.isolation.device._START_SECONDS", 0.5)
    with pytest.raises(DeviceError, match="did not answer `start`"):
        open_device("chip.py:Troubled", via=f"{marked[0]} sh -c 'sleep 600; true'")
    assert not marked[1]()


def test_a_flood_of_warnings_gives_a_few_and_a_count(lab, marked):
    chip = open_device("untidy.py:Untidy,habit=chatter", via=lab)
    chip.deploy(WEIGHTS)
    with pytest.warns(calib.CalibWarning) as caught:
        for _ in range(3):
            chip.run(np.ones((9, 1)))
        chip.close()
    assert len(caught) == 12 and "299,990 more warnings" in str(caught[-1].message)


def test_a_full_disk_is_named(marked, bare_python):
    via = f"{marked[0]} sh -c 'ulimit -f 1; exec {bare_python} \"$@\"' -"
    with pytest.raises(DeviceError, match=r"cannot write its temporary files.*too large"):
        open_device("chip.py:Troubled", via=via)
    assert not marked[1]()


def test_an_emulator_says_what_the_other_python_lacks(lab):
    with pytest.raises(InputError, match="--via cannot reach an NxSDK"):
        open_device("loihi", via=lab)
    with pytest.raises((InputError, DeviceError), match="No module named"):
        open_device("analog", via=lab)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.integers(0, 400), st.binary(min_size=1, max_size=4))
def test_a_damaged_message_is_read_or_refused(place, damage):
    spikes = Spikes(np.arange(5), np.ones(5, ">i2"))
    message = bytearray(b"".join(encode(("ok", [spikes, {"a": (1.5, None)}], []))))
    _, (found, table), _ = receive(io.BytesIO(message))
    assert (found.neurons == 1).all() and table == {"a": (1.5, None)}
    place %= len(message)
    message[place : place + len(damage)] = damage
    with suppress(BadMessageError, EOFError):
        receive(io.BytesIO(message), 1000)


@pytest.mark.parametrize(
    "header", [b"[" * 10**5, b'{"array": ["O", [1]]}', b'{"array": ["i8", [99]]}', b'{"Path": []}']
)
def test_a_message_holds_only_plain_data(header):
    with pytest.raises(BadMessageError):
        receive(io.BytesIO(struct.pack("<4sQQ", b"NEFC", len(header), 16) + header + bytes(16)))
