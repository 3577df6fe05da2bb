"""Refining a crossbar's weights.

The same trials run on the chip and its model. Their difference hardly changes when a few weights
do, so all rounds add to one estimate of it. The weights are adjusted on the model to cancel that.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import block_means
from calib.base.progress import track, warn
from calib.probe.session import Session
from calib.refine.crossbar.playback import play_channels
from calib.refine.playback import decode
from calib.solve.correction import Round
from calib.solve.crossbar.design import CrossbarDesign
from calib.solve.crossbar.trials import Trial, TrialRun
from calib.solve.crossbar.wiring import Wiring
from calib.solve.solution import Solution

# The shares of the trials for measuring the starting weights, and then for each round.
_SHARES = (0.35, 0.35, 0.3)
_MIN_TRIALS = 3
_MAX_TRIALS = 240
_ADJUSTMENTS = 4
# A round that is worse by less than this may be so by chance, and is kept for its better estimate.
_CHANCE_FACTOR = 1.3
# Keeps the trials apart from other inputs that use the same seed.
_TRIAL_STREAM = 0x7EA1


class CrossbarRefinement:
    """Corrects a design within `budget` seconds of chip time.

    Attributes
    ----------
    has_played : whether the chip has run any of the weights
    """

    def __init__(self, design: CrossbarDesign, session: Session, budget: float, seed: int) -> None:
        self._design = design
        self._session = session
        self._budget = budget
        self._rng = np.random.default_rng([seed, _TRIAL_STREAM])
        self._best = design.wiring
        self._rounds: list[Round] = []
        self.has_played = False

    def best(self) -> Solution:
        """Return the best weights so far, which still stand after the device has failed."""
        return replace(self._design.solution(self._best), rounds=tuple(self._rounds))

    def _on_chip(self, wiring: Wiring, trial: Trial) -> TrialRun:
        design, dt = self._design, self._session.info.dt
        block = round(design.trials.dt / dt)
        channels = np.repeat(trial.channels, block, axis=0)
        spikes = play_channels(wiring, design.calibration.ids, self._session, channels)
        self.has_played = True
        values = decode(spikes, design.placement.value_decoders, len(channels), dt)
        return design.trials.read(trial, block_means(values, block))

    def run(self) -> None:
        """Spend the budget."""
        design, began = self._design, self._session.chip_time
        each = design.trial_duration + design.wiring.settling_time + design.trials.dt
        count = min(int(self._budget / each), _MAX_TRIALS)
        if count < _MIN_TRIALS:
            warn(
                f"{self._budget:g} s of chip time is too little to refine; "
                f"it takes {_MIN_TRIALS * each:.2g} s."
            )
            return
        trials = design.trials.draw(count, design.trial_duration, self._rng)
        ends = np.round(np.cumsum(_SHARES) * count).astype(int).tolist()
        wiring = self._best
        pairs: list[tuple[TrialRun, TrialRun]] = []
        for start, end in track(list(zip([0, *ends], ends)), "Refining"):
            runs = [self._on_chip(wiring, trial) for trial in trials[start:end]]
            on_model = design.on_model(wiring, trials[start:end])
            if pairs:
                self._judge(wiring, runs, on_model, self._session.chip_time - began)
            pairs += zip(runs, on_model)
            wiring = design.corrected(self._best, design.trials.model_residual(pairs), _ADJUSTMENTS)
        # The last step is a small one, from the same estimate with a few more trials.
        if self._rounds[-1].kept:
            self._best = wiring

    def _judge(
        self, wiring: Wiring, runs: list[TrialRun], on_model: list[TrialRun], spent: float
    ) -> None:
        """Note a round. The old weights' error is that of these runs, moved as the model's are."""
        design = self._design
        before = design.on_model(self._best, [run.trial for run in runs])
        inferred = [
            run._replace(values=run.values + old.values - new.values)
            for run, old, new in zip(runs, before, on_model)
        ]
        errors = design.trials.error(inferred), design.trials.error(runs)
        kept = errors[1] < _CHANCE_FACTOR * errors[0]
        self._rounds.append(Round(len(self._rounds) + 1, "dynamics", *errors, kept, spent))
        if kept:
            self._best = wiring
