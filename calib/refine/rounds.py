"""Refinement: correcting weights with the chip in the loop, from spikes alone.

Each round runs trials, fits again, and adjusts. The same trials run on the chip and on its model.
Their difference hardly changes when the weights do by a little, so several rounds add to one
estimate of it. The weights are adjusted to cancel that.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from calib.base.arrays import block_means, ceil_divide
from calib.base.progress import track
from calib.kinds import chip_kind
from calib.kinds.interface import AMPLE_BUDGET, USUAL_BUDGET
from calib.model.tuning import mean_rates
from calib.probe.session import Session
from calib.refine.gain_and_lead import measure_gain_and_lead
from calib.refine.playback import decode, run_each
from calib.refine.residual_fit import fit_residual
from calib.solve.channels import apply_input_matrices, channel_inputs
from calib.solve.correction import Round
from calib.solve.factorized.solver import FactorizedSolver
from calib.solve.solution import Solution
from calib.solve.solver import Solver
from calib.solve.trials import Trial, TrialRun
from calib.systems.scores import GOOD_NRMSE
from devices.data_sheets import DeviceInfo

# A trial fills at most this share of the spikes or the steps that one run can have.
_RUN_SHARE = 0.7
# The usual budget gives the least number of rounds. Their number grows with its root.
_ROUNDS = (3, 12)
# The fit takes the trials of so many rounds. Earlier weights were too far from the present ones.
_FITTED_ROUNDS = 4
# A round has this many trials, or more if the task is short. In all there are between these.
_TRIALS_IN_A_ROUND = 3.5
_MIN_TRIALS, _MAX_TRIALS = 3, 240
# Fitting a trial costs the square of its length, so none outlasts this many of the shortest.
_LONGEST = 5
# Rounds have different trials, so their errors scatter. One is taken back if it is no longer good,
# and worse than the last by this factor.
_CLEARLY_WORSE = 2.0
# Keeps the trials apart from other inputs that use the same seed.
_TRIAL_STREAM = 0x7EA1


def default_budget(session: Session) -> float:
    """Return the chip time that refinement takes unless it is told, at biological speed."""
    return AMPLE_BUDGET if session.has_time_to_spare else chip_kind(session.info).refinement_budget


class Refinement:
    """Corrects a solver's weights within `budget` seconds of chip time.

    Attributes
    ----------
    has_played : whether the chip has run any of the weights
    """

    def __init__(self, solver: Solver, session: Session, budget: float, seed: int) -> None:
        self._solver, self._session, self._budget, self._seed = solver, session, budget, seed
        self._began = session.chip_time
        self._best, self._error = solver.unrefined(), np.inf
        self._rounds: list[Round] = []
        self._played: deque[tuple[Solution, list[TrialRun]]] = deque(maxlen=_FITTED_ROUNDS)
        self.has_played = False

        growth = np.sqrt(max(budget, 0) / session.info.scaled(USUAL_BUDGET))
        self._n_rounds = int(np.clip(round(_ROUNDS[0] * growth), *_ROUNDS))
        settling, shortest = self._best.program.settling_time, solver.trials.duration
        each = budget / (_TRIALS_IN_A_ROUND * (self._n_rounds + 1)) - settling
        wanted = max(min(each, solver.system.task.duration, _LONGEST * shortest), shortest)
        self._steps = solver.trials.steps(
            min(wanted, longest_run(solver, self._best, session.info))
        )
        self._trial_time = self._steps * solver.trials.input_step + settling

    def best(self) -> Solution:
        """Return the best weights so far, which still stand after the device has failed."""
        return replace(self._best, rounds=tuple(self._rounds))

    @property
    def least_time(self) -> float:
        """The smallest budget that it can do anything with."""
        return _MIN_TRIALS * self._trial_time

    def run(self) -> None:
        """Spend the budget, which must be `least_time` or more."""
        solver, rng = self._solver, np.random.default_rng([self._seed, _TRIAL_STREAM])
        waiting = deque(solver.trials.draw(self._affordable_trials(), self._steps, rng))

        def share(parts_left: int) -> list[Trial]:
            count = min(self._affordable_trials(), len(waiting))
            return [waiting.popleft() for _ in range(ceil_divide(count, parts_left))]

        n_rounds = self._n_rounds if solver.trials.parts else 0
        if isinstance(solver, FactorizedSolver) and not solver.design.fits_along_runs:
            # Static tuning curves miss the neurons' gain and lead, which would swamp all else.
            self._play_start(share(n_rounds + 3))
            correction = measure_gain_and_lead(solver, self._session, share(n_rounds + 2))
            self._try("gain and lead", solver.solution(correction), share(n_rounds + 1))
            # The model does not hold the gain and lead, so only runs with the kept ones compare.
            self._played = deque((x for x in self._played if x[0] is self._best), _FITTED_ROUNDS)
        else:
            self._play_start(share(n_rounds + 1))
        for left in track(range(n_rounds, 0, -1), "Refining", 0.7):
            if trials := share(left):
                pairs = [
                    pair
                    for solution, runs in self._played
                    for pair in zip(runs, solver.on_model(solution, [run.trial for run in runs]))
                ]
                residual = fit_residual(solver.trials, pairs)
                self._try("dynamics", solver.adjusted(self._best, residual), trials)

    def _affordable_trials(self) -> int:
        left = self._budget - (self._session.chip_time - self._began)
        return int(np.clip(left / self._trial_time + 1e-6, 0, _MAX_TRIALS))

    def _play_start(self, trials: list[Trial]) -> None:
        """Poor starting weights may be losing spikes, so the readout is then tested."""
        self._error = self._play(self._best, trials)
        if self._error > GOOD_NRMSE and self._session.test_bus():
            self.has_played = False
            self._played.clear()
            self._error = self._play(self._best, trials)

    def _try(self, change: str, candidate: Solution, trials: list[Trial]) -> None:
        """Play new weights, note the round, and go on from them unless they are clearly worse."""
        if not trials:
            return
        error = self._play(candidate, trials)
        is_kept = error < max(_CLEARLY_WORSE * self._error, GOOD_NRMSE)
        spent = self._session.in_real_time(self._session.chip_time - self._began)
        self._rounds.append(
            Round(len(self._rounds) + 1, change, self._error, error, is_kept, spent)
        )
        if is_kept:
            self._best, self._error = candidate, error

    def _play(self, solution: Solution, trials: list[Trial]) -> float:
        """Play trials, keep what they show, and return their NRMSE."""
        info, reader = self._session.info, self._solver.trials
        decoders, from_host = self._solver.value_estimator()
        step = reader.input_step
        block = round(step / info.dt)
        each_channels = [
            channel_inputs(solution, x.inputs, x.forcing, step).repeat(block, 0) for x in trials
        ]
        replies = run_each(solution, self._session, each_channels)
        runs, played = [], []
        for trial, channels, spikes in zip(trials, each_channels, replies):
            self.has_played = True
            played.append((channels, spikes))
            values = block_means(decode(spikes, decoders, len(channels), info.dt), block)
            values += apply_input_matrices(from_host, trial.signals, solution.basis, info, step)
            runs.append(reader.read(trial, reader.coarse(values)))
        self._solver.learn(solution, played)
        self._played.append((solution, runs))
        return reader.error(runs)


def longest_run(solver: Solver, solution: Solution, info: DeviceInfo) -> float:
    """Return the seconds that safely fit in one run of the device, besides the settling."""
    spike_rate = mean_rates(solver.calibration.model.tuning).sum()
    fitting = min((info.max_steps or np.inf) * info.dt, (info.max_spikes or np.inf) / spike_rate)
    return _RUN_SHARE * (fitting - solution.program.settling_time)
