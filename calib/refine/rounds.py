"""Refinement: correcting weights with the chip in the loop, from spikes alone.

The same trials run on the chip and on its model. Their difference hardly changes when the weights
do by a little, so all rounds add to one estimate of it. The weights are adjusted to cancel that.
A crossbar's model first learns from every neuron's spikes, so that less of a difference is left.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import block_means
from calib.base.progress import track
from calib.model.tuning import mean_rates
from calib.probe.session import Session
from calib.refine.gain_and_lead import measure_gain_and_lead
from calib.refine.playback import decode, run_each
from calib.solve.channels import apply_input_matrices, channel_inputs
from calib.solve.correction import Round
from calib.solve.factorized.solver import FactorizedSolver
from calib.solve.solution import Solution
from calib.solve.solver import LearnsFromSpikes, Solver
from calib.solve.trials import Trial, TrialRun
from devices.data_sheets import DeviceInfo

# Seconds of chip time, at biological speed. The second is for a chip where time is nearly free, and
# for a crossbar, whose every connection has an error of its own.
_USUAL_BUDGET, _AMPLE_BUDGET = 10.0, 60.0
# Starting weights that are worse than this may be losing spikes, so the readout is tested.
_SUSPECT_ERROR = 0.15
# A trial fills at most this share of the spikes or the steps that one run can have.
_RUN_SHARE = 0.7
# The usual budget gives the least number of rounds. Their number grows with this power of it.
_ROUNDS = (3, 12)
_ROUNDS_POWER = 0.6
# Refinement ends when so many rounds in a row have not helped.
_PATIENCE = 4
# A model that learns must run past trials again. Only so many rounds have not faded by then.
_RECALLED = 5
# A round has this many trials, or more if the task is short. In all there are between these.
_TRIALS_IN_A_ROUND = 3.5
_MIN_TRIALS, _MAX_TRIALS = 3, 240
# Fitting a trial costs the square of its length, so none outlasts this many of the shortest.
_LONGEST = 5
# The trials of the starting weights, and those of the last round, beside a usual round's.
_FIRST_SHARE, _LAST_SHARE = 1.4, 0.6
# The old weights' error in new trials is inferred. It is believed only up to this many times the
# error that they were last measured at.
_MAX_INFERRED = 2.0
# Keeps the trials apart from other inputs that use the same seed.
_TRIAL_STREAM = 0x7EA1


def default_budget(session: Session) -> float:
    """Return the chip time that refinement takes unless it is told, at biological speed."""
    needs_more = session.has_time_to_spare or session.info.crossbar is not None
    return _AMPLE_BUDGET if needs_more else _USUAL_BUDGET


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

        growth = (max(budget, 0) / session.info.scaled(_USUAL_BUDGET)) ** _ROUNDS_POWER
        self._n_rounds = int(np.clip(round(_ROUNDS[0] * growth), *_ROUNDS))
        each = budget / (_TRIALS_IN_A_ROUND * (self._n_rounds + 1))
        duration = _trial_duration(solver, self._best, each, session.info)
        self._episodes = self._trials.episodes(
            duration, np.random.default_rng([seed, _TRIAL_STREAM])
        )
        self._trial_time = (
            self._episodes.steps * self._trials.input_step + self._best.program.settling_time
        )

    def best(self) -> Solution:
        """Return the best weights so far, which still stand after the device has failed."""
        return replace(self._best, rounds=tuple(self._rounds))

    @property
    def least_time(self) -> float:
        """The smallest budget that it can do anything with."""
        return _MIN_TRIALS * self._trial_time

    def run(self) -> None:
        """Spend the budget, which must be `least_time` or more."""
        count = self._affordable_trials()
        if isinstance(self._solver, FactorizedSolver) and not self._best.uses_dynamics:
            runs = self._correct_gain_and_lead(self._solver, count)
            counts = _share_out(self._affordable_trials(), self._n_rounds)
        else:
            first, *counts = _share_out(count, self._n_rounds)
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
        block = round(self._trials.input_step / info.dt)
        each_channels = [
            channel_inputs(solution, x.episode.inputs, x.episode.forcing, x.episode.dt)
            for x in trials
        ]
        replies = run_each(solution, self._session, (x.repeat(block, 0) for x in each_channels))
        runs, played = [], []
        for trial, coarse, spikes in zip(trials, each_channels, replies):
            episode = trial.episode
            values = decode(spikes, decoders, len(coarse) * block, info.dt)
            if isinstance(self._solver, LearnsFromSpikes):
                played.append((coarse.repeat(block, 0), spikes))
            self.has_played = True
            added = apply_input_matrices(
                from_host, episode.signals, solution.basis, info, episode.dt
            )
            values = block_means(values, block) + added
            runs.append(self._trials.read(trial, self._trials.coarse(values)))
        if isinstance(self._solver, LearnsFromSpikes):
            self._solver.learn(solution, played)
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
        spent = (self._session.chip_time - self._began) / self._session.info.speedup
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

    def _correct_dynamics(self, first_runs: list[TrialRun], counts: list[int]) -> None:
        """`first_runs` are those of the best weights so far."""
        solver, trials, start = self._solver, self._trials, self._best
        played = [(start, first_runs)]
        pairs = [self._with_model(start, first_runs)]
        last_measured, idle = trials.error(first_runs), 0
        learns = isinstance(solver, LearnsFromSpikes)
        for planned in track(counts, "Refining"):
            count = min(planned, self._affordable_trials())
            if not count:
                break
            drawn = self._draw(count)
            candidate = solver.adjusted(self._best, trials.model_residual(pairs))
            runs = self._play(candidate, drawn)
            played.append((candidate, runs))
            if learns:  # Its model has changed.
                pairs = [self._with_model(*of_round) for of_round in played[-_RECALLED:-1]]
            pairs.append(self._with_model(candidate, runs))
            of_best = solver.on_model(self._best, drawn)
            under_best = [
                trials.under_other_weights(*pair, x) for pair, x in zip(pairs[-1], of_best)
            ]
            before = min(trials.error(under_best), _MAX_INFERRED * last_measured)
            idle += 1
            if self._judge("dynamics", candidate, before, trials.error(runs)):
                last_measured, idle = trials.error(runs), 0
            if idle == _PATIENCE:
                break

    def _with_model(
        self, solution: Solution, runs: list[TrialRun]
    ) -> list[tuple[TrialRun, TrialRun]]:
        """Return each run of the chip with that of its model."""
        return list(zip(runs, self._solver.on_model(solution, [run.trial for run in runs])))


def _share_out(count: int, n_rounds: int) -> list[int]:
    shares = np.array([_FIRST_SHARE, *[1] * (n_rounds - 1), _LAST_SHARE])
    counts = np.diff(np.round(np.cumsum(shares) / shares.sum() * count), prepend=0).astype(int)
    return counts[counts > 0].tolist()


def _trial_duration(solver: Solver, solution: Solution, each: float, info: DeviceInfo) -> float:
    """Return a duration near `each` with its settling, that suits the system and one run."""
    system, settling = solver.system, solution.program.settling_time
    shortest = solver.trials.duration
    longest = min(system.task.duration, _LONGEST * shortest)
    wanted = max(min(each - settling, longest), shortest)
    return min(wanted, longest_run(solver, solution, info))


def longest_run(solver: Solver, solution: Solution, info: DeviceInfo) -> float:
    """Return the seconds that safely fit in one run of the device, besides the settling."""
    spike_rate = mean_rates(solver.calibration.model.tuning).sum()
    fitting = min((info.max_steps or np.inf) * info.dt, (info.max_spikes or np.inf) / spike_rate)
    return _RUN_SHARE * (fitting - solution.program.settling_time)
