"""A `calib.solve.solver.Solver` for factorized weights: the paper's decomposition."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.errors import CheckError
from calib.model.calibration import Calibration
from calib.solve.correction import Correction
from calib.solve.factorized.checks import check, unwanted_growth
from calib.solve.factorized.methods import make_design
from calib.solve.program import simulation_step
from calib.solve.residuals import Part
from calib.solve.solution import Solution
from calib.solve.solver import Decoded, SolveOptions
from calib.solve.trials import ModelResidual, Trial, TrialRun, Trials, trial_smoother
from calib.systems.base import System

# Runs are read out to this many radii.
_REACH = 1.2


class FactorizedSolver:
    """Solves the design that a method stands for. See `BaseDesign` for `like`.

    Decoders meet a smooth target far more finely than the chip can be measured. So the weights are
    taken to do on the model just what they were solved for, and are adjusted by a `Correction`.
    """

    def __init__(
        self,
        system: System,
        calibration: Calibration,
        method: str,
        options: SolveOptions,
        like: Solution | None = None,
    ) -> None:
        self.design = make_design(system, calibration, method, options.split, options.lambert, like)
        self.system = self.design.system
        self.calibration = calibration
        self.minor_notes: Sequence[str] = self.design.minor_notes
        self._given_system = system
        self._options = options

    def solution(self) -> Solution:
        return self.design.solution()

    def require_workable(self) -> None:
        is_stable = self.system.poles().real.max() < -1e-9 * self.system.bandwidth
        if is_stable and (growth := unwanted_growth(self.design)):
            raise CheckError(
                f"{self.design.method} weights {growth}. Pass --force to have the weights anyway."
            )

    def checked(self, solution: Solution) -> Solution:
        return check(self.design, solution)

    def binding_limit(self) -> str | None:
        used = self.design.layout.used.sum()
        if self.calibration.info.max_spike_rate and used < self.calibration.usable.sum():
            return f"the readout's bus carries the spikes of only {used} neurons; widen it"
        growth = unwanted_growth(self.design)
        return growth and f"they {growth}"

    def for_board(self, calibration: Calibration) -> "FactorizedSolver":
        return FactorizedSolver(self._given_system, calibration, self.design.method, self._options)

    @cached_property
    def trials(self) -> Trials:
        design, system, dt = self.design, self.system, self.calibration.info.dt
        lag = design.basis.time_unit
        step = simulation_step(np.array([lag]), system, dt)
        states = list(range(system.n_states))
        can_correct = system.has_state_derivative and design.corrects_dynamics
        return Trials(
            system,
            system.expand(1, system.dt or 0.0),
            trial_smoother(system, design.expansion.subspaces, lag, step, _REACH),
            shown=states,
            parts=[Part(states, design.no_correction().degrees)] if can_correct else [],
            input_step=dt,
            kick_length=lag,
        )

    def unrefined(self) -> Solution:
        return self.design.solution(self.design.no_correction())

    def value_estimator(self) -> Decoded:
        system = self.system
        decoders, from_host = self.design.state_estimator()
        to_values = np.eye(self.design.layout.encoders.shape[1], system.n_states) / system.radii
        return Decoded(to_values @ decoders, to_values @ from_host)

    def on_model(self, solution: Solution, trials: Sequence[Trial]) -> list[TrialRun]:
        correction = _correction_of(solution)

        def run(trial: Trial) -> TrialRun:
            signals = self.trials.coarse(trial.episode.signals)
            on_signals, on_slopes = correction.input_terms
            taken = correction.residual_dynamics(trial.ideal) + signals @ on_signals.T
            taken += np.gradient(signals, self.trials.dt, axis=0) @ on_slopes.T
            return TrialRun(trial, trial.ideal, -taken, np.zeros(taken.shape[1]))

        return [run(trial) for trial in trials]

    def adjusted(self, solution: Solution, residual: ModelResidual) -> Solution:
        correction = _correction_of(solution)
        (part,), (coefficients,) = self.trials.parts, residual.coefficients
        to_values = np.eye(correction.degrees.shape[1])[part.own]
        state_terms, on_pushes = np.vsplit(coefficients @ to_values, [len(part.degrees)])
        to_pushes = self.trials.expansion.inputs[0, 1, part.own]
        input_terms = np.array([terms.T @ to_pushes for terms in np.vsplit(on_pushes, 2)])
        return self.design.solution(
            replace(correction, state_terms=state_terms, input_terms=input_terms)
        )


def _correction_of(solution: Solution) -> Correction:
    assert solution.correction is not None
    return solution.correction
