"""Refinement: correcting weights with the chip in the loop, from spikes alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import track, warn
from calib.probe.session import Session
from calib.refine.gain_and_lead import measure_gain_and_lead
from calib.refine.observations import Observation, observe
from calib.refine.playback import run_decoded
from calib.refine.residual_dynamics import fit_residual_dynamics
from calib.solve.channels import apply_input_matrices, channel_inputs
from calib.solve.correction import Correction, Round
from calib.solve.episodes import Episode, Episodes
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.factorized.readout_limits import mean_rates
from calib.solve.solution import Solution
from calib.solve.trajectories import within_saturation
from calib.systems.base import System
from calib.theory.filters import lowpass
from devices.contract import DeviceInfo

# Seconds of chip time, at biological speed.
DEFAULT_BUDGET = 10.0
# Starting weights that are worse than this may be losing spikes, so the readout is tested.
_SUSPECT_ERROR = 0.15
# An episode fills at most this share of the spikes or the steps that one run can have.
_RUN_SHARE = 0.7
# The budget is spent in this many runs, or in more if the task is short.
_RUNS = 14
# The shares of the runs for measuring the starting weights, and then for each round.
_SHARES = (0.6, 0.25, 0.15)
_MIN_RUNS = 4
# The old weights' error on new episodes is inferred. It is believed only up to this many times the
# error that they were last measured at.
_MAX_INFERRED = 2.0
# Keeps the episodes apart from other inputs that use the same seed.
_EPISODE_STREAM = 0x7EA1


class _Run(NamedTuple):
    """An episode, and the states that the chip took in it."""

    episode: Episode
    states: Array


class Refinement:
    """Corrects a design within `budget` seconds of chip time.

    Each round fits a correction to all runs so far, and plays fresh episodes through it. It is kept
    if it beats the weights before it, and the first that does not ends the refinement.

    Attributes
    ----------
    has_played : whether the chip has run any of the weights
    """

    def __init__(self, design: BaseDesign, session: Session, budget: float, seed: int) -> None:
        self._design = design
        self._system = design.system
        self._session = session
        self._budget = budget
        self._began = session.chip_time
        duration = _episode_duration(design, budget, session.info)
        rng = np.random.default_rng([seed, _EPISODE_STREAM])
        self._episodes = Episodes(
            self._system, session.info.dt, duration, design.basis.time_unit, rng
        )
        self._best = design.no_correction()
        self._rounds: list[Round] = []
        self.has_played = False

    def best(self) -> Solution:
        """Return the best weights so far, which still stand after the device has failed."""
        return replace(self._design.solution(self._best), rounds=tuple(self._rounds))

    def run(self) -> None:
        """Spend the budget."""
        n_runs = self._affordable_runs()
        if n_runs < _MIN_RUNS:
            needed = _MIN_RUNS * self._episodes.steps * self._session.info.dt
            warn(
                f"{self._budget:g} s of chip time is too little to refine; it takes {needed:.2g} s."
            )
            return
        if self._design.uses_dynamics:
            first, *counts = _share_out(n_runs)
            runs = self._play_start(self._episodes.take(first))
        else:
            runs = self._correct_gain_and_lead(n_runs)
            # Errors are still large here, so the short rounds go first.
            counts = _share_out(self._affordable_runs())[::-1]
        if self._system.has_state_derivative and self._design.corrects_dynamics:
            self._correct_dynamics(runs, counts)

    def _affordable_runs(self) -> int:
        left = self._budget - (self._session.chip_time - self._began)
        return max(int(left / (self._episodes.steps * self._session.info.dt) + 1e-6), 0)

    def _play(self, correction: Correction, episodes: list[Episode]) -> list[_Run]:
        design = self._design
        solution = design.solution(correction)
        decoders, from_host = design.state_estimator()
        dt = self._session.info.dt
        runs = []
        for episode in episodes:
            channels = channel_inputs(solution, episode.inputs, episode.forcing, dt)
            states = run_decoded(solution, self._session, channels, decoders)
            states += apply_input_matrices(
                from_host, episode.signals, design.basis, solution.info, dt
            )
            runs.append(_Run(episode, states))
            self.has_played = True
        return runs

    def _play_start(self, episodes: list[Episode]) -> list[_Run]:
        """Play the starting weights, and make sure that what is read of them can be believed."""
        runs = self._play(self._best, episodes)
        if _error(self._system, runs) > _SUSPECT_ERROR and self._session.test_bus():
            self.has_played = False
            return self._play(self._best, episodes)
        return runs

    def _record(self, change: str, before: float, after: float) -> bool:
        """Note a round, and return whether its weights are kept."""
        spent = self._session.chip_time - self._began
        self._rounds.append(
            Round(len(self._rounds) + 1, change, before, after, after < before, spent)
        )
        return after < before

    def _correct_gain_and_lead(self, n_runs: int) -> list[_Run]:
        """Static tuning curves miss the neurons' gain and lead, which would swamp all else."""
        open_loop = self._episodes.take(max(n_runs // 10, 1))
        compared = self._episodes.take(max(n_runs // 6, 1))
        runs = self._play_start(compared)
        candidate = measure_gain_and_lead(self._design, self._session, open_loop)
        new_runs = self._play(candidate, compared)
        errors = _error(self._system, runs), _error(self._system, new_runs)
        if not self._record("gain and lead", *errors):
            return runs
        self._best = candidate
        return new_runs

    def _correct_dynamics(self, runs: list[_Run], counts: list[int]) -> None:
        system = self._system
        dt = self._session.info.dt
        seen: list[Observation] = []
        for number, planned in enumerate(track(counts, "Refining")):
            count = min(planned, self._affordable_runs())
            if not count:
                break
            best = self._best
            seen += [observe(system, *run, best, dt, number) for run in runs]
            candidate = fit_residual_dynamics(system, best, seen, self._design.basis.time_unit)
            last_measured = _error(system, runs)
            runs = self._play(candidate, self._episodes.take(count))
            under_best = [_under_other(system, run, candidate, best, dt) for run in runs]
            before = min(_error(system, under_best), _MAX_INFERRED * last_measured)
            if not self._record("dynamics", before, _error(system, runs)):
                break
            self._best = candidate


def _share_out(n_runs: int) -> list[int]:
    counts = np.diff(np.round(np.cumsum(_SHARES) * n_runs), prepend=0).astype(int)
    return counts[counts > 0].tolist()


def _episode_duration(design: BaseDesign, budget: float, info: DeviceInfo) -> float:
    system = design.system
    dt = info.dt
    task = system.task
    # An episode must outlast the synapses and the system's own motion to show anything.
    four_radians = min(4 / system.rms_frequency, task.duration)
    shortest = max(4 * design.basis.time_unit, four_radians, 32 * dt)
    # A chaotic run says nothing more once it has left the ideal.
    predictable = 1.5 * task.horizon if task.horizon else np.inf
    longest = min(budget / _RUNS, predictable, task.duration)
    spike_rate = mean_rates(design.tuning).sum()
    fitting = min((info.max_steps or np.inf) * dt, (info.max_spikes or np.inf) / spike_rate)
    return min(max(longest, shortest), _RUN_SHARE * fitting)


def _under_other(
    system: System, run: _Run, played: Correction, other: Correction, dt: float
) -> _Run:
    """Return what `run` would have been with the `other` correction, and the same spike noise.

    Playing it again would cost chip time, and its own noise would hide a small difference.
    """
    episode = run.episode
    values = system.represented_values(episode.states, episode.inputs)
    slopes = np.gradient(episode.signals, dt, axis=0)

    def taken_away(correction: Correction) -> Array:
        from_inputs = episode.signals @ correction.input_terms[0].T
        from_inputs += slopes @ correction.input_terms[1].T
        return (correction.residual_dynamics(values) + from_inputs)[:, : system.n_states]

    force = (taken_away(played) - taken_away(other)) * system.radii
    disturbed = within_saturation(
        system, system.integrate(episode.inputs, episode.forcing + force, dt)
    )
    return _Run(episode, run.states + disturbed - episode.states)


def _error(system: System, runs: list[_Run]) -> float:
    """Return the NRMSE of the states, each relative to its radius."""
    error = ideal = 1e-300
    for episode, states in runs:
        error += _energy(system, states - episode.states, episode.dt)
        ideal += _energy(system, episode.states, episode.dt)
    return float(np.sqrt(error / ideal))


def _energy(system: System, states: Array, dt: float) -> float:
    # The lowpass keeps spike noise from hiding errors of the dynamics.
    smoothing = max(system.task.smoothing, 0.5 / system.rms_frequency)
    return float((lowpass(states / system.radii, smoothing, dt) ** 2).sum())
