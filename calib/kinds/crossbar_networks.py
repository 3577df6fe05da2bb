"""The small recurrent networks that a crossbar's calibration runs."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.network_fit import NetworkRuns
from calib.kinds.crossbar_runs import play
from calib.model.calibration import Calibration
from calib.probe.refusals import with_rows_that_fit
from calib.probe.session import Session
from calib.solve.channels import channel_inputs
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.crossbar.wiring import Wiring
from calib.solve.played_run import PlayedRun
from calib.solve.program import simulation_step
from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task

# A run lasts between so many lags, and the chip first settles for about the last number.
_DURATION_LAGS, _SETTLING_LAGS = 44.0, 8.0
_MAX_RUNS = 8
# Each state is a mix of so many sines, between so many radians a lag. It stays within this radius.
_SINES, _RADIANS, _RADIUS = 3, (0.08, 0.7), 0.9
# The network is solved for a sine of so many radians a lag.
_TASK_RADIANS = 0.5


class Plan(NamedTuple):
    """A linear network that forgets its state, so that it stays in range even on a poor model.

    Attributes
    ----------
    split : whether each dimension has a population of its own
    memory : in lags. The longer it is, the more of a neuron's current is fed back.
    rotation : of the state, in radians a lag
    """

    dimensions: int
    split: bool
    memory: float
    rotation: float = 0.0


class PlayedNetwork(NamedTuple):
    """A network, and what the chip did with it.

    Attributes
    ----------
    runs : at the `step`, in seconds
    decoders : (dimensions, n) of its state
    settling_share : of a run, before the input begins
    """

    wiring: Wiring
    runs: list[PlayedRun]
    step: float
    decoders: Array
    settling_share: float

    def network(self, calibration: Calibration) -> NetworkRuns:
        """Return it with the weights as a calibration of the chip takes them to act."""
        connections = self.wiring.connections(calibration.info, calibration.weight_map)
        return NetworkRuns(connections, self.runs, self.step, self.decoders)


def typical_lag(calibration: Calibration) -> float:
    """Return that of the usable neurons' synapses, in seconds."""
    return float(np.exp(np.log(calibration.model.typical_taus(calibration.usable)).mean()))


def run_network(
    session: Session, calibration: Calibration, plan: Plan, seconds: float
) -> PlayedNetwork:
    """Solve a network for all usable neurons, and play it for about so many seconds in all."""
    return with_rows_that_fit(
        lambda: _run(session, session.with_present_limits(calibration), plan, seconds), session.info
    )


def _run(session: Session, calibration: Calibration, plan: Plan, seconds: float) -> PlayedNetwork:
    info, lag = calibration.info, typical_lag(calibration)
    longest = min((info.max_steps or np.inf) * info.dt, seconds) - _SETTLING_LAGS * lag
    duration = float(np.clip(longest, _SETTLING_LAGS * lag, _DURATION_LAGS * lag))
    system = _system(plan, lag, duration)
    design = CrossbarDesign(system, calibration, "identified", plan.split, is_rough=True)
    wiring = design.wiring(system.a)
    solution = design.solution(wiring)
    count = int(np.clip(seconds / (duration + wiring.settling_time), 1, _MAX_RUNS))
    rng, times = np.random.default_rng(plan.dimensions), np.arange(0, duration, info.dt)
    each_channels = []
    for _ in range(count):
        states = _wandering(plan, times / lag, rng)
        inputs = np.gradient(states, info.dt, axis=0) - states @ system.a.T
        each_channels.append(channel_inputs(solution, inputs, 0 * inputs, info.dt))
    replies = play(solution, session, each_channels, Session.play_once)
    step = simulation_step(design.typical_taus, design.system, info.dt)
    runs = [PlayedRun.of(wiring, info, *run, step) for run in zip(each_channels, replies)]
    return PlayedNetwork(
        wiring,
        [run._replace(rates=run.rates.astype(np.float32)) for run in runs],
        step,
        design.placement.value_decoders,
        wiring.settling_time / (len(runs[0].sent) * step),
    )


def _system(plan: Plan, lag: float, duration: float) -> LinearSystem:
    eye = np.eye(plan.dimensions)
    turning = np.eye(plan.dimensions, k=-1) - np.eye(plan.dimensions, k=1)
    radians = _TASK_RADIANS * np.geomspace(1, 1 / 2, plan.dimensions)
    size = _RADIUS**2 / (1 if plan.split else np.sqrt(plan.dimensions))
    sines = tuple(
        Signal("sine", size * float(np.hypot(1 / plan.memory, x)) / lag, x / (2 * np.pi * lag))
        for x in radians.tolist()
    )
    a = (plan.rotation * turning - eye / plan.memory) / lag
    return LinearSystem(a, eye, task=Task(sines, duration, lag / 2))


def _wandering(plan: Plan, lags: Array, rng: np.random.Generator) -> Array:
    """Return (steps, dimensions): states that start at 0 and fill the range, at these times."""
    shape = (_SINES, 1, plan.dimensions)
    radians = _RADIANS[0] * (_RADIANS[1] / _RADIANS[0]) ** rng.random(shape)
    mix = np.sin(radians * lags[:, None] + rng.uniform(0, 2 * np.pi, shape)).sum(0)
    states = np.tanh(mix / np.sqrt(_SINES / 2)) * np.minimum(lags / _SINES, 1)[:, None]
    if not plan.split:
        states /= np.maximum(np.linalg.norm(states, axis=1, keepdims=True), 1)
    return _RADIUS * states
