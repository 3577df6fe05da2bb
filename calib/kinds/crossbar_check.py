"""Proving a crossbar's model on a small recurrent network that it was not fitted to.

The probe goes through few of a neuron's connections, and takes their errors for the neuron's own.
A network goes through most of them. So a model that misses is first corrected by other networks.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.errors import CheckError, InputError
from calib.base.progress import collecting_warnings, stage, warn
from calib.base.threads import one_blas_thread
from calib.identify.calibration import Calibration
from calib.identify.crossbar.network_fit import NetworkFit
from calib.identify.network_check import NetworkCheck
from calib.kinds.crossbar_networks import NetworkRun, run_lowpass
from calib.probe.session import Session
from devices.data_sheets import limits_of

_MAX_NEURONS = 256
# A loop error beyond this would show in a memory of a second or two.
_NOTABLE_LOOP_ERROR = 0.003
# The networks that correct a model have so many dimensions. The check has one.
_TEACHING_DIMENSIONS = (2, 3)
_DEGREE = 3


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


def _check(run: NetworkRun, calibration: Calibration) -> tuple[NetworkCheck, float]:
    """Return how far a model misses a run, and the norm of its single neurons' errors."""
    fit, (decoders,) = NetworkFit(calibration.model, run.lag, run.step), run.decoders
    missed = fit.missed(run.connections, *run.played) * decoders
    state = run.played.rates @ decoders
    state, slope = fit.compared(np.column_stack([state, run.lag * np.gradient(state, run.step)])).T
    is_settled = np.arange(len(state)) >= len(state) * run.settling_share
    missed, state, slope = missed[is_settled], state[is_settled], slope[is_settled]
    # Spike noise is left out, by keeping only what is a smooth function of the state and its slope.
    basis, scales = np.linalg.qr(np.column_stack([np.vander(state, _DEGREE + 1), slope]))
    parts = basis.T @ missed
    check = NetworkCheck(
        loop_error=_summed_size(parts[:-1]) / (run.amplitude * (len(state) / 2) ** 0.5),
        lag_error=min(_summed_size(parts[-1]) / (abs(float(scales[-1, -1])) + 1e-12), 1.0),
        n_neurons=int(np.count_nonzero(decoders)),
    )
    return check, float(np.linalg.norm(parts))


def _taught(calibration: Calibration, runs: list[NetworkRun]) -> Calibration:
    """Return the calibration with each neuron's rest and gains as networks show them.

    What all neurons share is left as it is. That is no error of single connections, so it would
    not hold in other networks, and the check must see it.
    """
    fit = NetworkFit(calibration.model, runs[0].lag, runs[0].step)
    for run in runs:
        fit.add(run.connections, *run.played)
    rest, log_gains = fit.own_corrections()
    synapses, tuning = calibration.synapses, calibration.tuning
    assert tuning is not None
    return replace(
        calibration,
        synapses=replace(synapses, gain=synapses.gain * np.exp(log_gains.T.ravel())),
        tuning=replace(tuning, rest=tuning.rest + rest),
    )


def _checked(session: Session, calibration: Calibration, may_correct: bool) -> Calibration:
    run = run_lowpass(session, _with_few_neurons(calibration))
    check, neurons_error = _check(run, calibration)
    # Slots are measured one by one, so there the probe has been through every connection.
    has_slots = limits_of(session.info).n_slots is not None
    if may_correct and not has_slots and check.loop_error > _NOTABLE_LOOP_ERROR:
        with suppress(CheckError, InputError):  # The chip may be too small for those networks.
            others = [run_lowpass(session, calibration, size) for size in _TEACHING_DIMENSIONS]
            new_check, new_error = _check(run, _taught(calibration, others))
            if new_error < neurons_error:  # Having done its job, the check's run teaches too.
                calibration, check = _taught(calibration, [*others, run]), new_check
    return replace(calibration, network_check=check)


@one_blas_thread()
def with_network_check(
    session: Session, calibration: Calibration, may_correct: bool = False
) -> Calibration:
    """Return the calibration with its check. A chip that can run no network gets none."""
    if not calibration.usable.any():
        return calibration
    try:
        with stage("Checking the model on a network"), collecting_warnings():
            calibration = _checked(session, calibration, may_correct)
    except (CheckError, InputError) as error:
        warn(f"the model could not be checked on a network: {error}")
        return calibration
    check = calibration.network_check
    if check is not None and not check.is_passed:
        warn(
            f'in a network, board "{calibration.info.board_id}" does not do what its model does: '
            f"{check.describe()}. Refine its weights with the device, and score them."
        )
    return calibration
