"""The jobs of the yardstick: a system with its task, at a drawn speed, in biological seconds."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import nengo
import numpy as np

import calib
from benchmarks.yardstick.chips import KINDS, between, log_between, one_of, stream
from calib.systems.base import System
from calib.systems.stored import restore

# Short tasks last from 1 s to so many. This share of all tasks is longer, up to 20 s.
SHORT, LONG_SHARE = 3, 0.3
# The synapse of a Nengo model's loop, and that of its other connections.
_LOOP_TAU, _LINK_TAU = 0.1, 0.05


class Job(NamedTuple):
    """What is drawn of a job.

    Attributes
    ----------
    name : one of `BUILDERS`
    hertz : its speed, which is the frequency of an oscillator
    smoothing : the lowpass through which it is scored
    decay : the time constants by which an oscillator decays over its task
    """

    name: str
    hertz: float
    duration: float
    smoothing: float
    decay: float

    def task(self, signal: calib.Signal) -> calib.Task:
        """Return the task with this input."""
        return calib.Task((signal,), self.duration, self.smoothing)

    def load(self) -> tuple[System, System]:
        """Return the system, and the plain one with the same input that gives held-out inputs."""
        plain = BUILDERS[self.name](self)
        if not self.name.startswith("Nengo"):
            return plain, plain
        return calib.load_system(_in_nengo(self, plain), duration=self.duration), plain


def _integrator(job: Job) -> System:
    signal = calib.Signal("cosine", 0.7 * np.pi * job.hertz, job.hertz / 2)
    return calib.LinearSystem([[0.0]], [[1.0]], task=job.task(signal))


def _oscillator(job: Job) -> System:
    omega, damping = 2 * np.pi * job.hertz, job.decay / job.duration
    task = job.task(calib.Signal("kick", 0.8, 2.5 * job.hertz))
    return calib.LinearSystem([[-damping, -omega], [omega, -damping]], [[1], [0]], task=task)


def _delay(job: Job) -> System:
    times = {"duration": job.duration, "smoothing": job.smoothing}
    return calib.load_system("delay", order=3, theta=0.6 / job.hertz, **times)


def _lowpass(job: Job) -> System:
    task = job.task(calib.Signal("sine", 0.9, job.hertz / 2))
    return calib.LinearSystem([[-1 / _LINK_TAU]], [[1 / _LINK_TAU]], task=task)


def _nonlinear(spec: str, job: Job) -> System:
    system = calib.load_system(spec)
    task = replace(system.task, duration=job.duration, smoothing=job.smoothing)
    return restore(system.describe() | {"task": task.describe()})


def _in_nengo(job: Job, plain: calib.LinearSystem) -> nengo.Network:
    """Return `plain` as Nengo's users would write it. The square passes its state on, squared."""
    values = plain.task.sample(1e-3)[:, 0]
    times = 1e-3 * (np.arange(len(values)) + 0.5)
    with nengo.Network(label=job.name, seed=0) as network:
        source = nengo.Node(lambda t: np.interp(t, times, values))
        if job.name == "Nengo square":
            first, output = nengo.Ensemble(96, 1), nengo.Ensemble(64, 1)
            nengo.Connection(source, first, synapse=_LINK_TAU)
            nengo.Connection(first, output, function=np.square, synapse=_LINK_TAU)
        else:
            output = nengo.Ensemble(160, plain.n_states)
            feedback = np.eye(plain.n_states) + _LOOP_TAU * plain.a
            nengo.Connection(source, output, transform=_LOOP_TAU * plain.b, synapse=_LOOP_TAU)
            nengo.Connection(output, output, transform=feedback, synapse=_LOOP_TAU)
        nengo.Probe(output, synapse=job.smoothing)
    return network


BUILDERS: dict[str, Callable[[Job], System]] = {
    "integrator": _integrator,
    "oscillator": _oscillator,
    "delay": _delay,
    "van der Pol": lambda job: _nonlinear(f"van-der-pol,frequency={0.75 * job.hertz}", job),
    "controlled integrator": lambda job: _nonlinear(
        f"controlled-integrator,frequency={job.hertz / 2},leak={2.5 * job.hertz}", job
    ),
    "Nengo integrator": _integrator,
    "Nengo oscillator": _oscillator,
    "Nengo square": _lowpass,
}
FAMILIES = (
    ("integrator",),
    ("oscillator",),
    ("delay",),
    ("van der Pol", "controlled integrator"),
    ("Nengo integrator", "Nengo oscillator", "Nengo square"),
)


def draw_job(number: int, kind: str) -> Job:
    """Return the job of a draw. Any 25 draws in a row give each kind of chip each family once."""
    family = FAMILIES[(number + number // len(KINDS)) % len(FAMILIES)]
    is_factorized = kind in ("analog", "loihi")
    is_long = stream(number, "long").random() < LONG_SHARE
    durations = log_between(SHORT, 20) if is_long else between(1, SHORT)
    return Job(
        name=one_of(*family)(stream(number, "system")),
        hertz=log_between(1, 5 if is_factorized else 3)(stream(number, "hertz")),
        duration=durations(stream(number, "duration")),
        smoothing=0.01 if is_factorized else 0.02,
        decay=between(0, 1)(stream(number, "decay")),
    )
