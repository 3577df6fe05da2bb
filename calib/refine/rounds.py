"""Refinement: correcting weights with the chip in the loop, from spikes alone.

The same trials run on the chip and on its model. Their difference hardly changes when the weights
do by a little, so all rounds add to one estimate of it. The weights are adjusted to cancel that.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import block_means
from calib.base.progress import track, warn
from calib.model.tuning import mean_rates
from calib.probe.session import Session
from calib.refine.gain_and_lead import measure_gain_and_lead
from calib.refine.playback import run_decoded
from calib.solve.channels import apply_input_matrices, channel_inputs
from calib.solve.correction import Round
from calib.solve.factorized.solver import FactorizedSolver
from calib.solve.solution import Solution
from calib.solve.solver import Solver
from calib.solve.trials import Trial, TrialRun, trial_duration
from devices.contract import DeviceInfo

# Seconds of chip time, at biological speed.
DEFAULT_BUDGET = 10.0
# Starting weights that are worse than this may be losing spikes, so the readout is tested.
_SUSPECT_ERROR = 0.15
# A trial fills at most this share of the spikes or the steps that one run can have.
_RUN_SHARE = 0.7
# The budget is spent in this many trials, or in more if the task is short; and the least and most.
_TRIALS = 14
_MIN_TRIALS, _MAX_TRIALS = 3, 240
# Fitting a trial costs the square of its length, so none outlasts this many of the shortest.
_LONGEST = 5
# The shares of the trials for measuring the starting weights, and then for each round.
_SHARES = (0.35, 0.25, 0.25, 0.15)
# The old weights' error in new trials is inferred. It is believed only up to this many times the
# error that they were last measured at.
_MAX_INFERRED = 2.0
# Keeps the trials apart from other inputs that use the same seed.
_TRIAL_STREAM = 0x7EA1


class Refinement:
    """Corrects a solver's weights within `budget` seconds of chip time.

    Each round adjusts the weights from all trials so far, and plays fresh trials through them. They
    are kept if they beat the weights before them.

    Attributes
    ----------
    has_played : whether the chip has run any of the weights
    """

    def __init__(self, solver: Solver, session: Session, budget: float, seed: int) -> None:
        self._solver = solver
        self._trials = solver.trials
        self._session = session
        self._budget = budget
        self._began = session.chip_time
        self._best = solver.unrefined()
        self._rounds: list[Round] = []
        self.has_played = False

        duration = _trial_duration(solver, self._best, budget, session.info)
        self._episodes = self._trials.episodes(
            duration, np.random.default_rng([seed, _TRIAL_STREAM])
        )
        self._trial_time = (
            self._episodes.steps * self._trials.input_step + self._best.program.settling_time
        )

    def best(self) -> Solution:
        """Return the best weights so far, which still stand after the device has failed."""
        return replace(self._best, rounds=tuple(self._rounds))

    def run(self) -> None:
        """Spend the budget."""
        count = self._affordable_trials()
        if count < _MIN_TRIALS:
            warn(
                f"{self._budget:g} s of chip time is too little to refine; "
                f"it takes {_MIN_TRIALS * self._trial_time:.2g} s."
            )
            return
        if isinstance(self._solver, FactorizedSolver) and not self._best.uses_dynamics:
            runs = self._correct_gain_and_lead(self._solver, count)
            counts = _share_out(self._affordable_trials())
        else:
            first, *counts = _share_out(count)
            runs = self._play_start(self._draw(first))
        if self._trials.parts:
            self._correct_dynamics(runs, counts)

    def _affordable_trials(self) -> int:
        left = self._budget - (self._session.chip_time - self._began)
        return int(np.clip(left / self._trial_time + 1e-6, 0, _MAX_TRIALS))

    def _draw(self, count: int) -> list[Trial]:
        return self._trials.draw(self._episodes, count)

    def _play(self, solution: Solution, trials: list[Trial]) -> list[TrialRun]:
        info = self._session.info
        decoders, from_host = self._solver.value_estimator()
        runs = []
        for trial in trials:
            episode = trial.episode
            block = round(episode.dt / info.dt)
            channels = channel_inputs(solution, episode.inputs, episode.forcing, episode.dt)
            values = run_decoded(solution, self._session, channels.repeat(block, 0), decoders)
            self.has_played = True
            added = apply_input_matrices(
                from_host, episode.signals, solution.basis, info, episode.dt
            )
            values = block_means(values, block) + added
            runs.append(self._trials.read(trial, self._trials.coarse(values)))
        return runs

    def _play_start(self, trials: list[Trial]) -> list[TrialRun]:
        """Play the starting weights, and make sure that what is read of them can be believed."""
        runs = self._play(self._best, trials)
        if self._trials.error(runs) > _SUSPECT_ERROR and self._session.test_bus():
            self.has_played = False
            return self._play(self._best, trials)
        return runs

    def _judge(self, change: str, candidate: Solution, before: float, after: float) -> bool:
        """Note a round, and keep its weights if they are better. Return whether they are."""
        spent = self._session.chip_time - self._began
        is_better = after < before
        self._rounds.append(Round(len(self._rounds) + 1, change, before, after, is_better, spent))
        if is_better:
            self._best = candidate
        return is_better

    def _correct_gain_and_lead(self, solver: FactorizedSolver, count: int) -> list[TrialRun]:
        """Static tuning curves miss the neurons' gain and lead, which would swamp all else."""
        open_loop = self._episodes.take(max(count // 10, 1))
        compared = self._draw(max(count // 6, 1))
        runs = self._play_start(compared)
        correction = measure_gain_and_lead(solver.design, self._session, open_loop)
        candidate = solver.design.solution(correction)
        new_runs = self._play(candidate, compared)
        errors = self._trials.error(runs), self._trials.error(new_runs)
        return new_runs if self._judge("gain and lead", candidate, *errors) else runs

    def _correct_dynamics(self, runs: list[TrialRun], counts: list[int]) -> None:
        """`runs` are those of the best weights so far."""
        solver, trials = self._solver, self._trials
        pairs = [list(zip(runs, solver.on_model(self._best, [run.trial for run in runs])))]
        last_measured = trials.error(runs)
        for planned in track(counts, "Refining"):
            fresh = self._draw(min(planned, self._affordable_trials()))
            if not fresh:
                break
            candidate = solver.adjusted(self._best, trials.model_residual(pairs))
            runs = self._play(candidate, fresh)
            expected = solver.on_model(candidate, fresh)
            pairs.append(list(zip(runs, expected)))
            of_best = solver.on_model(self._best, fresh)
            under_best = list(map(trials.under_other_weights, runs, expected, of_best))
            before = min(trials.error(under_best), _MAX_INFERRED * last_measured)
            if self._judge("dynamics", candidate, before, trials.error(runs)):
                last_measured = trials.error(runs)


def _share_out(count: int) -> list[int]:
    counts = np.diff(np.round(np.cumsum(_SHARES) * count), prepend=0).astype(int)
    return counts[counts > 0].tolist()


def _trial_duration(solver: Solver, solution: Solution, budget: float, info: DeviceInfo) -> float:
    """Return a duration that suits the budget and the system, and fits into one run."""
    system, settling = solver.system, solution.program.settling_time
    shortest = trial_duration(system, solver.trials.smoother.lag)
    longest = min(system.task.duration, _LONGEST * shortest)
    wanted = max(min(budget / _TRIALS - settling, longest), shortest)
    spike_rate = mean_rates(solver.calibration.model.tuning).sum()
    fitting = min((info.max_steps or np.inf) * info.dt, (info.max_spikes or np.inf) / spike_rate)
    return min(wanted, _RUN_SHARE * (fitting - settling))
