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
from calib.solve.base_design import BaseDesign
from calib.solve.channels import apply_input_matrices, channel_inputs
from calib.solve.correction import Correction, Round
from calib.solve.episodes import Episode, Episodes
from calib.solve.solution import Solution
from calib.solve.trajectories import within_saturation
from calib.systems.base import System
from calib.theory.filters import lowpass

DEFAULT_BUDGET = 10.0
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


def refine(
    design: BaseDesign, session: Session, budget: float = DEFAULT_BUDGET, seed: int = 0
) -> Solution:
    """Return the best weights found within `budget` seconds of chip time.

    Each round fits a correction to all runs so far, and plays fresh episodes through it. It is kept
    if it beats the weights before it, and the first that does not ends the refinement.
    """
    system = design.system
    dt = session.info.dt
    began = session.chip_time
    duration = _episode_duration(design, budget, dt)
    rng = np.random.default_rng([seed, _EPISODE_STREAM])
    episodes = Episodes(system, dt, duration, design.basis.time_unit, rng)
    n_runs = int(budget / (episodes.steps * dt) + 1e-6)
    best = design.no_correction()
    if n_runs < _MIN_RUNS:
        needed = _MIN_RUNS * duration
        warn(f"{budget:g} s of chip time is too little to refine; it takes {needed:.2g} s.")
        return design.solution(best)

    rounds: list[Round] = []

    def record(change: str, before: float, after: float) -> bool:
        kept = after < before
        rounds.append(
            Round(len(rounds) + 1, change, before, after, kept, session.chip_time - began)
        )
        return kept

    if design.uses_dynamics:
        counts = _share_out(n_runs)
        runs = _play(design, session, best, episodes.take(counts[0]))
    else:
        # Static tuning curves miss the neurons' gain and lead, which would swamp all else.
        n_open = max(n_runs // 10, 1)
        n_compared = max(n_runs // 6, 1)
        candidate = measure_gain_and_lead(design, session, episodes.take(n_open))
        compared = episodes.take(n_compared)
        runs, new_runs = (_play(design, session, c, compared) for c in (best, candidate))
        if record("gain and lead", _error(system, runs), _error(system, new_runs)):
            best, runs = candidate, new_runs
        # Errors are still large here, so the short rounds go first.
        counts = [0, *reversed(_share_out(n_runs - n_open - 2 * n_compared))]
    if not system.has_state_derivative:
        return replace(design.solution(best), rounds=tuple(rounds))

    seen: list[Observation] = []
    for number, count in enumerate(track(counts[1:], "Refining")):
        seen += [observe(system, *run, best, dt, number) for run in runs]
        candidate = fit_residual_dynamics(system, best, seen, design.basis.time_unit)
        last_measured = _error(system, runs)
        runs = _play(design, session, candidate, episodes.take(count))
        inferred = _error(system, [_under_other(system, run, candidate, best, dt) for run in runs])
        before = min(inferred, _MAX_INFERRED * last_measured)
        if not record("dynamics", before, _error(system, runs)):
            break
        best = candidate
    return replace(design.solution(best), rounds=tuple(rounds))


def _share_out(n_runs: int) -> list[int]:
    counts = np.diff(np.round(np.cumsum(_SHARES) * n_runs), prepend=0).astype(int)
    return counts[counts > 0].tolist()


def _episode_duration(design: BaseDesign, budget: float, dt: float) -> float:
    system = design.system
    task = system.task
    # An episode must outlast the synapses and the system's own motion to show anything.
    four_radians = min(4 / system.rms_frequency, task.duration)
    shortest = max(4 * design.basis.time_unit, four_radians, 32 * dt)
    # A chaotic run says nothing more once it has left the ideal.
    predictable = 1.5 * task.horizon if task.horizon else np.inf
    longest = min(budget / _RUNS, predictable, task.duration)
    return max(longest, shortest)


def _play(
    design: BaseDesign, session: Session, correction: Correction, episodes: list[Episode]
) -> list[_Run]:
    solution = design.solution(correction)
    decoders, from_host = design.state_estimator()
    dt = session.info.dt
    runs = []
    for episode in episodes:
        channels = channel_inputs(solution, episode.inputs, episode.forcing, dt)
        states = run_decoded(solution, session, channels, decoders)
        states += apply_input_matrices(from_host, episode.signals, design.basis, solution.info, dt)
        runs.append(_Run(episode, states))
    return runs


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
