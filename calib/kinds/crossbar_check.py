"""Proving a crossbar's model on a small recurrent network that it was not fitted to."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.errors import CheckError, InputError
from calib.base.progress import collecting_warnings, stage, warn
from calib.base.threads import one_blas_thread
from calib.identify.calibration import Calibration
from calib.identify.crossbar.network_fit import NetworkFit
from calib.identify.network_check import NetworkCheck
from calib.kinds.crossbar_runs import play
from calib.probe.session import Session
from calib.solve.channels import channel_inputs
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.crossbar.played_run import PlayedRun
from calib.solve.program import simulation_step
from calib.systems.linear import LinearSystem
from calib.systems.signals import Signal, Task

_MAX_NEURONS = 256
# The network is a lowpass of this many lags. Most of its current is then fed back, as in an
# integrator, but it stays in range even if the model is poor.
_MEMORY_LAGS = 4.0
# It runs for so many lags, and its state is a sine of this size and so many radians a lag.
_DURATION_LAGS, _SETTLING_LAGS = 44.0, 8.0
_AMPLITUDE, _RADIANS = 0.7, 0.3
_DEGREE = 3


def _lowpass(lag: float, duration: float) -> LinearSystem:
    rate, omega = 1 / (_MEMORY_LAGS * lag), _RADIANS / lag
    sine = Signal("sine", _AMPLITUDE * float(np.hypot(rate, omega)), omega / (2 * np.pi))
    return LinearSystem([[-rate]], [[1.0]], task=Task((sine,), duration, lag / 2))


def _with_few_neurons(calibration: Calibration) -> Calibration:
    usable = np.flatnonzero(calibration.usable)
    is_kept = np.isin(
        np.arange(len(calibration.ids)), usable[thinning(len(usable), _MAX_NEURONS + 1)]
    )
    synapses = calibration.synapses
    status = np.where(np.resize(is_kept, len(synapses)), synapses.status, "left out")
    return replace(calibration, synapses=replace(synapses, status=status))


def _summed_size(parts: Array) -> float:
    """Return the norm of the sum of neurons' `parts`, (..., n), or what chance would make it."""
    return float(max(np.linalg.norm(parts.sum(-1)), np.linalg.norm(parts)))


def _run_network(session: Session, calibration: Calibration) -> NetworkCheck:
    info, model = calibration.info, calibration.model
    lag = float(np.exp(np.log(model.typical_taus(calibration.usable)).mean()))
    longest = (info.max_steps or np.inf) * info.dt - _SETTLING_LAGS * lag
    duration = float(np.clip(longest, _SETTLING_LAGS * lag, _DURATION_LAGS * lag))
    design = CrossbarDesign(
        _lowpass(lag, duration), _with_few_neurons(calibration), "identified", False
    )
    system = design.system
    wiring = design.wiring(np.array([[-1 / (_MEMORY_LAGS * lag)]]))
    solution, inputs = design.solution(wiring), system.task.sample(info.dt)
    channels = channel_inputs(solution, inputs, 0 * inputs, info.dt)
    spikes = play(solution, session, channels, Session.play_once)

    step = simulation_step(design.typical_taus, system, info.dt)
    rates, sent = PlayedRun.of(wiring, info, channels, spikes, step)
    fit, (decoders,) = NetworkFit(model, lag, step), design.placement.value_decoders
    missed = fit.add(wiring.connections(info, model.worth), rates, sent) * decoders
    state = rates @ decoders
    state, slope = fit.compared(np.column_stack([state, lag * np.gradient(state, step)])).T
    is_settled = np.arange(len(state)) >= len(state) * wiring.settling_time / (len(sent) * step)
    missed, state, slope = missed[is_settled], state[is_settled], slope[is_settled]
    # Spike noise is left out, by keeping only what is a smooth function of the state and its slope.
    basis, scales = np.linalg.qr(np.column_stack([np.vander(state, _DEGREE + 1), slope]))
    parts = basis.T @ missed
    return NetworkCheck(
        loop_error=_summed_size(parts[:-1]) / (_AMPLITUDE * (len(state) / 2) ** 0.5),
        lag_error=min(_summed_size(parts[-1]) / (abs(float(scales[-1, -1])) + 1e-12), 1.0),
        n_neurons=int(solution.layout.used.sum()),
    )


@one_blas_thread()
def with_network_check(session: Session, calibration: Calibration) -> Calibration:
    """Return the calibration with its check. A chip that can run no network gets none."""
    if not calibration.usable.any():
        return calibration
    try:
        with stage("Checking the model on a network"), collecting_warnings():
            check = _run_network(session, calibration)
    except (CheckError, InputError) as error:
        warn(f"the model could not be checked on a network: {error}")
        return calibration
    if not check.is_passed:
        warn(
            f'in a network, board "{calibration.info.board_id}" does not do what its model does: '
            f"{check.describe()}. Refine its weights with the device, and score them."
        )
    return replace(calibration, network_check=check)
