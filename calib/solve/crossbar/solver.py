"""A `calib.solve.solver.Solver` for a crossbar: a regression for each neuron, and then trials.

The trials run on the model, and show the errors that neurons have in common. Small steps of the
weights cancel those.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from calib.base.arrays import Array
from calib.base.errors import CheckError, InputError
from calib.base.ridge import Ridge
from calib.base.threads import one_blas_thread
from calib.identify.crossbar.corrections import of_one_network
from calib.identify.crossbar.network_fit import NetworkFit, NetworkRuns
from calib.model.calibration import Calibration
from calib.model.chip import ChipModel
from calib.model.simulator import simulate
from calib.solve.channels import apply_input_matrices
from calib.solve.crossbar.adjustment import TargetChange, WeightAdjuster
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.crossbar.limits import binding_limit
from calib.solve.crossbar.parts import split_into_parts
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.crossbar.wiring import Wiring
from calib.solve.played_run import PlayedRun
from calib.solve.program import simulation_step
from calib.solve.solution import Prediction
from calib.solve.solver import Decoded, SolveOptions
from calib.solve.trials import (
    ModelResidual,
    Trial,
    TrialRun,
    Trials,
    trial_smoother,
)
from calib.systems.base import System
from calib.systems.scores import BAD_NRMSE
from devices.contract import Spikes

# A loop that adaptation leaves less of its lag is that much more sensitive. So it gets more trials
# than this.
_MODEL_TRIALS = 20
_MAX_ROUNDS = 8
# A round that does not lower the error by this share halves the next one's step. Two such end it.
_PROGRESS = 0.1
_PULSE_ROUNDS = 2
# Earlier runs were of other weights, so each round leaves them this share of their weight in a fit.
_FADING = 0.6
# Runs are read out to this share of the radius that the neurons represent.
_READ_SHARE = 0.9

# Returns the runs that a wiring gives in some trials, with the errors that are to be cancelled.
_Runner = Callable[[Wiring, Sequence[Trial]], list[TrialRun]]


class CrossbarSolver:
    """Solves a `CrossbarDesign`, and cancels its common errors."""

    @one_blas_thread()
    def __init__(
        self, system: System, calibration: Calibration, method: str, options: SolveOptions
    ) -> None:
        if options.lambert:
            raise InputError("--lambert is for chips with factorized weights, not for a crossbar.")
        design = self.design = CrossbarDesign(system, calibration, method, options.split)
        self.system = design.system
        self.calibration = calibration
        self._given_system = system
        self._options = options

        trials = self.trials
        self._fit = NetworkFit(design.model, of_one_network(design.model, design.lag), design.lag)
        count, steps = round(_MODEL_TRIALS / design.lag_share), trials.steps(trials.duration)
        self._model_trials = trials.draw(count, steps, np.random.default_rng(0))
        self._adjuster = WeightAdjuster(
            trials,
            self._model_trials,
            design.placement,
            design.loaded_model,
            design.limits,
            design.lag_share,
        )
        self._wiring, self._model_runs = self._cancel(
            design.wiring(trials.jacobian), self._simulate
        )

    def solution(self) -> CrossbarSolution:
        return self.design.solution(self._wiring)

    def require_workable(self) -> None:
        error = self.trials.error(self._model_runs)
        if error > BAD_NRMSE and (limit := self.binding_limit()):
            raise CheckError(
                f"{self.design.method} weights for {self.system.name} would miss by an NRMSE of "
                f"{error:.2g}: {limit}. calib solve --force gives them anyway."
            )

    def checked(self, solution: CrossbarSolution) -> CrossbarSolution:
        placement = self.design.placement
        poles = np.linalg.eigvals(self.trials.jacobian_in(self._model_runs))
        peaks = np.abs(placement.centres) + placement.layout.scale
        _, pruned, rounded, _ = np.median(self.design.costs, 0)
        prediction = Prediction(
            poles=poles[np.argsort(-poles.real)].astype(complex),
            peak_drive=float(peaks[solution.layout.used].max()),
            rounding_loss=float(np.sqrt(max(rounded**2 - pruned**2, 0))),
        )
        return replace(solution, wiring=solution.wiring.without_zeros(), prediction=prediction)

    def binding_limit(self) -> str | None:
        return binding_limit(self.design)

    def for_board(self, calibration: Calibration) -> "CrossbarSolver":
        return CrossbarSolver(self._given_system, calibration, self.design.method, self._options)

    @cached_property
    def trials(self) -> Trials:
        design, system = self.design, self.system
        step = simulation_step(design.typical_taus, system, self.calibration.info.dt)
        subspaces = design.expansion.subspaces
        parts = split_into_parts(design.placement, design.reads)
        return Trials(
            system,
            design.expansion,
            trial_smoother(system, subspaces, design.lag, step, _READ_SHARE * design.reach),
            shown=sorted(value for part in parts for value in part.own),
            parts=parts,
            input_step=system.dt or step,
            carried=design.plan.carried,
            adaptation_tau=design.placement.typical_adaptation[1],
        )

    def unrefined(self) -> CrossbarSolution:
        return replace(self.solution(), method="refined")

    def value_estimator(self) -> Decoded:
        decoders = self.design.placement.value_decoders
        n_signals = self.system.n_inputs + self.system.n_states
        return Decoded(decoders, np.zeros((1, len(decoders), n_signals)))

    def on_model(self, solution: CrossbarSolution, trials: Sequence[Trial]) -> list[TrialRun]:
        return self._simulate(solution.wiring, trials)

    @one_blas_thread()
    def adjusted(self, solution: CrossbarSolution, residual: ModelResidual) -> CrossbarSolution:
        def on_chip(wiring: Wiring, trials: Sequence[Trial]) -> list[TrialRun]:
            return [self.trials.with_residual(x, residual) for x in self._simulate(wiring, trials)]

        return replace(solution, wiring=self._cancel(solution.wiring, on_chip)[0])

    @one_blas_thread()
    def moved(self, wiring: Wiring, before: ChipModel, after: ChipModel) -> Wiring:
        """Return a wiring near this one, which does on the model `after` what it did `before`."""

        def beyond_before(moved: Wiring, trials: Sequence[Trial]) -> list[TrialRun]:
            pairs = zip(
                self._simulate(moved, trials, after), self._simulate(wiring, trials, before)
            )
            return [
                now._replace(added=now.added - then.added, start=now.start - then.start)
                for now, then in pairs
            ]

        return self._cancel(wiring, beyond_before)[0].without_zeros()

    @one_blas_thread()
    def learn(self, solution: CrossbarSolution, runs: Sequence[tuple[Array, Spikes]]) -> None:
        wiring, info = solution.wiring, self.calibration.info
        connections = wiring.connections(info, self.design.model.weight_map)
        played = [PlayedRun.of(wiring, info, *run, self.trials.dt) for run in runs]
        self._fit.fade(_FADING)
        self._fit.add(NetworkRuns(connections, played, self.trials.dt))
        self._fit.update()

    def _channels(self, trial: Trial) -> Array:
        """Return (steps, m), what the lines carry, at the step at which runs are read."""
        design, step = self.design, self.trials.input_step
        matrices, info = design.plan.input_matrices, self.calibration.info
        channels = apply_input_matrices(matrices, trial.signals, design.basis, info, step)
        return self.trials.coarse(channels)

    def _simulate(
        self, wiring: Wiring, trials: Sequence[Trial], model: ChipModel | None = None
    ) -> list[TrialRun]:
        """Return runs of a model; by default the calibration's, with what it has learnt since."""
        design, info, step = self.design, self.calibration.info, self.trials.dt
        sent = [wiring.host_inputs(self._channels(trial), info, step) for trial in trials]
        models, decoders = [model or self._fit.model] * len(trials), design.placement.value_decoders
        decoded = simulate(
            models, wiring.connections(info, design.model.weight_map), sent, decoders, step
        )
        return [
            self.trials.read(trial, values[len(values) - len(trial.ideal) :])
            for trial, values in zip(trials, decoded)
        ]

    def _cancel(self, wiring: Wiring, run: _Runner) -> tuple[Wiring, list[TrialRun]]:
        """Return `wiring` with the errors of its trials cancelled, and the runs that it gives."""

        def tried(wiring: Wiring) -> tuple[Wiring, list[TrialRun], list[TargetChange]]:
            wiring = self._with_pulse(wiring, run)
            runs = run(wiring, self._model_trials)
            goals = [
                TargetChange(values, self._channels(trial), -self.design.lag * added)
                for trial, values, added, _ in runs
            ]
            return wiring, runs, goals

        wiring, runs, goals = tried(wiring)
        error, share = self._adjuster.remaining_error(goals), 1.0
        for _ in range(_MAX_ROUNDS):
            wanted = [goal._replace(added=share * goal.added) for goal in goals]
            attempt = tried(self._adjuster.adjusted(wiring, wanted))
            left = self._adjuster.remaining_error(attempt[2])
            share /= 1 if left < (1 - _PROGRESS) * error else 2
            if left < error:
                (wiring, runs, goals), error = attempt, left
            if share < 1 / 2:
                break
        return wiring, runs

    def _with_pulse(self, wiring: Wiring, run: _Runner) -> Wiring:
        """Return the wiring with the pulse that makes its runs start from zero."""
        trials, system, length = self.trials, self.system, wiring.pulse_length
        steps = round((2 * self.design.lag + 2 * trials.dt) / trials.input_step)
        still = trials.trial(np.zeros((steps, system.n_inputs)), np.zeros((steps, system.n_states)))
        share = self.design.lag_share  # With less of a lag, a pulse does more than it should.
        for _ in range(round(_PULSE_ROUNDS / share)):
            (found,) = run(wiring, [still])
            pulse = wiring.pulse - share * self._pulse_for(found.start, length)
            wiring = replace(wiring, pulse=pulse.clip(-length, length))
        return wiring

    def _pulse_for(self, start: Array, length: float) -> Array:
        """Return each channel's area, for a pulse of this length that leaves the state `start`."""
        to_values, shown = self.design.plan.to_values, self.trials.shown
        eighth = expm(self.trials.jacobian * length / 8)
        shape = np.sin(np.pi * np.arange(1, 8) / 8) ** 2 / 4
        reached = sum(share * np.linalg.matrix_power(eighth, k) for k, share in enumerate(shape, 1))
        reached = (reached @ to_values)[shown]
        # A state that forgets the pulse within its length has also forgotten how it began.
        sizes = np.linalg.norm(to_values, axis=0)
        return Ridge(reached / sizes).solve(start[shown], 0.1) / sizes
