"""Measuring each population's gain and lead, with the loop open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.probe.session import Session
from calib.refine.playback import run_decoded
from calib.solve.correction import Correction
from calib.solve.factorized.solver import FactorizedSolver
from calib.solve.trials import Trial
from calib.theory.filters import lowpass
from devices.contract import Weights

# Populations are made of like neurons, so the chip's mean counts this many times in each one's fit.
_POOLING = 3
_GAIN_RANGE = (0.3, 3)


def measure_gain_and_lead(
    solver: FactorizedSolver, session: Session, trials: Sequence[Trial]
) -> Correction:
    """Feed in what a perfect population would decode, and see what this one does."""
    system, solution = solver.system, solver.solution()
    dt = session.info.dt
    no_feedback = Weights(np.zeros_like(solution.weights.decoders), solution.weights.mixing)
    open_loop = replace(solution, weights=no_feedback)

    def smooth(states: Array) -> Array:
        tau = 0.5 / system.rms_frequency
        return lowpass(lowpass(states / system.radii, tau, dt), tau, dt)

    regressors = []
    decoded = []
    for trial in trials:
        channels = solver.design.ideal_channels(trial.inputs, trial.forcing, trial.states, dt)
        states = run_decoded(open_loop, session, channels, solution.state_decoders)
        decoded.append(smooth(states))
        asked = smooth(trial.states)
        regressors.append(np.stack([asked, np.gradient(asked, dt, axis=0)], -1))
    if not trials:
        return solver.no_correction()
    return _fit(solver, np.vstack(regressors), np.vstack(decoded))


def _fit(solver: FactorizedSolver, regressors: Array, decoded: Array) -> Correction:
    """Regress `decoded`, (steps, d), on the states asked for and their slopes, (steps, d, 2)."""
    correction = solver.no_correction()
    grams = np.einsum("tdi,tdj->dij", regressors, regressors)
    moments = np.einsum("tdi,td->di", regressors, decoded)
    if np.linalg.det(grams.sum(0)) <= 0:
        return correction
    fits = []
    for group in solver.design.layout.groups:
        states = [i for i in group if i < len(grams)]  # The others are represented inputs.
        gram = grams[states].sum(0) + _POOLING * grams.mean(0)
        fits.append(np.linalg.solve(gram, moments[states].sum(0) + _POOLING * moments.mean(0)))
    by_state, by_slope = np.array(fits).T
    gain = np.clip(by_state, *_GAIN_RANGE)
    one_radian = 1 / solver.system.rms_frequency
    return replace(correction, gain=gain, lead=np.clip(by_slope / gain, -one_radian, one_radian))
