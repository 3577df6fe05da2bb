"""A `calib.solve.solver.Solver` for factorized weights: the paper's decomposition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CheckError
from calib.model.calibration import Calibration
from calib.solve.correction import Correction
from calib.solve.design import Design, place
from calib.solve.factorized.checks import check, notes_on, unwanted_growth
from calib.solve.factorized.decoders import Decoders
from calib.solve.factorized.dynamic_fit import fit_dynamic
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.factorized.static_fit import fit_static
from calib.solve.ideal_runs import SATURATION_RADIUS
from calib.solve.program import simulation_step
from calib.solve.residuals import Part
from calib.solve.solution import origin_of
from calib.solve.solver import Decoded, SolveOptions
from calib.solve.trials import ModelResidual, Trial, TrialRun, Trials, trial_smoother
from calib.systems.base import System
from devices.contract import Spikes, Weights
from devices.rounding import round_mixing


def solve_factorized(
    system: System,
    calibration: Calibration,
    method: str,
    options: SolveOptions,
    like: FactorizedSolution | None = None,
) -> "FactorizedSolver":
    """Place a system on the board, and fit its decoders. See `place` for `like`."""
    design = place(system, calibration, method, options, like)
    design, decoders = (fit_dynamic if design.fits_along_runs else fit_static)(design)
    return FactorizedSolver(design, decoders, system, options)


@dataclass(frozen=True, eq=False)
class FactorizedSolver:
    """Assembles weights from a design and its decoders.

    Decoders meet a smooth target far more finely than the chip can be measured. So the weights are
    taken to do on the model just what they were solved for, and are adjusted by a `Correction`.
    """

    design: Design
    decoders: Decoders
    given_system: System
    options: SolveOptions

    @property
    def system(self) -> System:
        return self.design.system

    @property
    def calibration(self) -> Calibration:
        return self.design.calibration

    def solution(self, correction: Correction | None = None) -> FactorizedSolution:
        """Return the weights, less what `correction` says that the chip adds by itself."""
        design, decoders = self.design, self.decoders
        channels, mixing = self._channels(correction), design.mixing(correction)
        weights = Weights(channels.decoders, mixing)
        if decoders.round is not None:
            weights = Weights(
                decoders.round(channels.decoders), round_mixing(self.calibration.info, mixing)
            )
        return FactorizedSolution(
            system=self.system,
            method=design.method if correction is None else "refined",
            **origin_of(self.calibration),
            weights=weights,
            input_matrices=channels.from_host,
            output_decoders=decoders.outputs.decoders,
            feedthrough=decoders.outputs.from_host,
            state_decoders=decoders.states,
            layout=design.layout,
            basis=design.basis,
            correction=correction,
            notes=self._notes,
            uses_dynamics=design.fits_along_runs,
        )

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return notes_on(self.design)

    def _channels(self, correction: Correction | None) -> Decoded:
        """Return the channels' decoders and input matrices, less the residual dynamics."""
        design, terms, rows = self.design, self.decoders.terms, self.design.first_derivative
        decoders, matrices = (x.copy() for x in self.decoders.channels)
        correction, lag = correction or self.no_correction(), design.basis.time_unit
        same_term = (correction.degrees[:, None] == self.decoders.degrees).all(2)
        change = lag * correction.state_terms.T @ same_term
        decoders[rows] -= change @ terms.decoders
        matrices[:, rows] -= change @ terms.from_host
        matrices[:2, rows] -= lag * correction.input_terms
        return Decoded(decoders, matrices)

    def no_correction(self) -> Correction:
        """Return a correction that changes nothing, with the terms that these neurons decode."""
        degrees, n_signals = self.decoders.degrees, self.system.n_inputs + self.system.n_states
        is_kept = self.decoders.is_decodable | ~degrees.any(1)
        return Correction.none(len(self.design.layout.groups), degrees[is_kept], n_signals)

    def require_workable(self) -> None:
        is_stable = self.system.poles().real.max() < -1e-9 * self.system.bandwidth
        if is_stable and (growth := unwanted_growth(self.design)):
            raise CheckError(
                f"{self.design.method} weights {growth}. calib solve --force gives them anyway."
            )

    def checked(self, solution: FactorizedSolution) -> FactorizedSolution:
        return check(self.design, solution, self._channels(solution.correction).decoders)

    def binding_limit(self) -> str | None:
        used = self.design.layout.used.sum()
        if self.calibration.info.max_spike_rate and used < self.calibration.usable.sum():
            return f"the readout's bus carries the spikes of only {used} neurons; widen it"
        growth = unwanted_growth(self.design)
        return growth and f"they {growth}"

    def for_board(self, calibration: Calibration) -> "FactorizedSolver":
        return solve_factorized(self.given_system, calibration, self.design.method, self.options)

    @cached_property
    def trials(self) -> Trials:
        design, system, dt = self.design, self.system, self.calibration.info.dt
        lag = design.basis.time_unit
        step = simulation_step(np.array([lag]), system, dt)
        states = list(range(system.n_states))
        can_correct = system.has_state_derivative and design.network is None
        return Trials(
            system,
            system.expand(1, system.dt or 0.0),
            trial_smoother(system, design.expansion.subspaces, lag, step, SATURATION_RADIUS),
            shown=states,
            parts=[Part(states, self.no_correction().degrees)] if can_correct else [],
            input_step=dt,
        )

    def unrefined(self) -> FactorizedSolution:
        return self.solution(self.no_correction())

    def value_estimator(self) -> Decoded:
        return self.decoders.values

    def learn(self, solution: FactorizedSolution, runs: Sequence[tuple[Array, Spikes]]) -> None:
        """Such a chip has no error for each connection, so the decoded values show all there is."""

    def on_model(self, solution: FactorizedSolution, trials: Sequence[Trial]) -> list[TrialRun]:
        correction = solution.correction or self.no_correction()

        def run(trial: Trial) -> TrialRun:
            signals = self.trials.coarse(trial.signals)
            on_signals, on_slopes = correction.input_terms
            taken = correction.residual_dynamics(trial.ideal) + signals @ on_signals.T
            taken += np.gradient(signals, self.trials.dt, axis=0) @ on_slopes.T
            return TrialRun(trial, trial.ideal, -taken, np.zeros(taken.shape[1]))

        return [run(trial) for trial in trials]

    def adjusted(self, solution: FactorizedSolution, residual: ModelResidual) -> FactorizedSolution:
        correction = solution.correction or self.no_correction()
        (part,), (coefficients,) = self.trials.parts, residual.coefficients
        to_values = np.eye(correction.degrees.shape[1])[part.own]
        state_terms, on_forcing = np.vsplit(coefficients @ to_values, [len(part.degrees)])
        to_forcing = self.trials.expansion.inputs[0, 1, part.own]
        input_terms = np.array([terms.T @ to_forcing for terms in np.vsplit(on_forcing, 2)])
        return self.solution(replace(correction, state_terms=state_terms, input_terms=input_terms))
