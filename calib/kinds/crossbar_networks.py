"""The small recurrent networks that a crossbar's calibration runs."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.identify.calibration import Calibration
from calib.kinds.crossbar_runs import play
from calib.model.connections import Connections
from calib.probe.refusals import with_rows_that_fit
from calib.probe.session import Session
from calib.solve.channels import channel_inputs
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.played_run import PlayedRun
from calib.solve.program import simulation_step
from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task

# A network is a lowpass of this many lags. Most of its current is then fed back, as in an
# integrator, but it stays in range even if the model is poor.
_MEMORY_LAGS = 4.0
# It runs for so many lags. Its first state is a sine of this size and so many radians a lag, and
# each further one is slower by this factor.
_DURATION_LAGS, _SETTLING_LAGS = 44.0, 8.0
_AMPLITUDE, _RADIANS, _SLOWER = 0.7, 0.3, 0.73


class NetworkRun(NamedTuple):
    """A network, and what the chip did with it.

    Attributes
    ----------
    decoders : (dimensions, n) of its state
    lag, step : of the synapses, and of the rows of `played`, in seconds
    settling_share : of those rows, before the input begins
    amplitude : of each state
    """

    connections: Connections
    decoders: Array
    played: PlayedRun
    lag: float
    step: float
    settling_share: float
    amplitude: float


def _lowpass(lag: float, duration: float, dimensions: int) -> LinearSystem:
    rate, omegas = 1 / (_MEMORY_LAGS * lag), _RADIANS / lag * _SLOWER ** np.arange(dimensions)
    sines = tuple(
        Signal("sine", _AMPLITUDE * float(np.hypot(rate, omega)), omega / (2 * np.pi))
        for omega in omegas.tolist()
    )
    eye = np.eye(dimensions)
    return LinearSystem(-rate * eye, eye, task=Task(sines, duration, lag / 2))


def run_lowpass(session: Session, calibration: Calibration, dimensions: int = 1) -> NetworkRun:
    """Solve a lowpass for all usable neurons, with a population for each dimension, and play it."""
    return with_rows_that_fit(
        lambda: _run_lowpass(session, session.with_present_limits(calibration), dimensions),
        session.info,
    )


def _run_lowpass(session: Session, calibration: Calibration, dimensions: int) -> NetworkRun:
    info, model = calibration.info, calibration.model
    lag = float(np.exp(np.log(model.typical_taus(calibration.usable)).mean()))
    longest = (info.max_steps or np.inf) * info.dt - _SETTLING_LAGS * lag
    duration = float(np.clip(longest, _SETTLING_LAGS * lag, _DURATION_LAGS * lag))
    design = CrossbarDesign(
        _lowpass(lag, duration, dimensions), calibration, "identified", dimensions > 1
    )
    system = design.system
    wiring = design.wiring(-np.eye(dimensions) / (_MEMORY_LAGS * lag))
    inputs = system.task.sample(info.dt)
    solution = design.solution(wiring)
    channels = channel_inputs(solution, inputs, 0 * inputs, info.dt)
    (spikes,) = play(solution, session, [channels], Session.play_once)
    step = simulation_step(design.typical_taus, system, info.dt)
    played = PlayedRun.of(wiring, info, channels, spikes, step)
    return NetworkRun(
        connections=wiring.connections(info, model.worth),
        decoders=design.placement.value_decoders,
        played=played,
        lag=lag,
        step=step,
        settling_share=wiring.settling_time / (len(played.sent) * step),
        amplitude=_AMPLITUDE,
    )
